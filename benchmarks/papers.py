"""The tables of docs/results.md: the results of each paper's grid beside the published values."""

DETECTION = ("accuracy", "sensitivity", "specificity")
# For each grid, its tables: a name, the stage, the metrics, and a word of the experiments' names.
TABLES = {
    "karhade2021": [
        ("detection", "detection", (*DETECTION, "kappa"), ""),
        ("sites", "localization", ("accuracy", "kappa"), ""),
        ("by-site", "localization", None, ""),
        ("seven", "cascade", ("accuracy", "kappa"), ""),
        ("by-class", "cascade", None, ""),
    ],
    "sharma2015": [
        ("detection", "detection", DETECTION, ""),
        ("sites", "localization", ("accuracy",), ""),
    ],
    "sharma2018": [("detection", "detection", DETECTION, "")],
    "acharya2016": [
        ("detection", "detection", DETECTION, "two classes"),
        ("eleven", "cascade", ("accuracy",), ""),
        ("by-class", "cascade", None, ""),
    ],
    "arif2012": [
        ("detection", "detection", (*DETECTION, "kept_share"), ""),
        ("eleven", "cascade", ("accuracy", "kept_share"), ""),
        ("by-class", "cascade", None, ""),
    ],
}


def beside(result):
    """Ours and the published value, in percent except for kappa."""
    if result is None:
        return ["-", "-"]
    scale, digits = (1, 3) if result.metric == "kappa" else (100, 2)
    mean, sd, published = (
        None if value is None else f"{scale * value:.{digits}f}"
        for value in (result.mean, result.sd, result.published)
    )
    ours = " ± ".join(filter(None, [mean, sd])) or ("missing" if result.missing else "-")
    return [ours, published or "-"]


def short(experiment):
    return experiment.partition(", ")[2] or experiment


def tables(grid, results):
    """Each has the experiments for which the paper gives a value."""
    for name, stage, metrics, word in TABLES[grid]:
        own = [one for one in results if one.stage == stage and word in one.experiment]
        if metrics:
            cells = {(one.experiment, one.metric): one for one in own if not one.label}
        else:
            by_class = (one for one in own if one.label and one.metric == "sensitivity")
            cells = {(one.experiment, one.label): one for one in by_class}
        shown = list(dict.fromkeys(o.experiment for o in cells.values() if o.published is not None))
        if metrics:
            header = ["Experiment"]
            for metric in metrics:
                header += [metric.replace("_", " ").capitalize(), "Published"]
            rows = [
                [short(one), *(text for m in metrics for text in beside(cells.get((one, m))))]
                for one in shown
            ]
        else:
            header = ["Class", *(text for one in shown for text in (short(one), "Published"))]
            rows = [
                [label, *(text for one in shown for text in beside(cells.get((one, label))))]
                for label in dict.fromkeys(label for _, label in cells)
            ]
        yield f"{grid}-{name}", header, rows
