"""What the run formats 1 to 3 stored, in today's terms. No other code asks how old a run is."""

from collections.abc import Mapping
from typing import Any

from mi_dl.targets.calibration import OPERATING_POINTS
from mi_dl.targets.infarction import FINDINGS, MI, SITE, site_target
from mi_dl.targets.target import to_definitions


def upgraded_facts(document: Mapping[str, Any]) -> Mapping[str, Any]:
    """Of run.json."""
    if "targets" in document:
        return document
    sites = [site_target(document["sites"])] if document["sites"] else []
    return {"seen_by": "files", **document, "targets": to_definitions([MI, *sites])}


def implied_settings(facts: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Settings that came after a run began, with the values that do what it did.

    `facts` is its run.json, and `given` what its config.yaml names.
    """
    if "targets" in facts:
        return {}
    settings = {"data.table_rules": 1, "split.join_copies": bool(facts.get("heeds_copies"))}
    if given.get("trainer.init_from"):
        settings["trainer.retain"] = bool(facts.get("retains"))
    if given.get("features.name") == "mvmd" and "features.exact" not in given:
        settings["features.exact"] = True
    return settings


def upgraded_calibration(document: Mapping[str, Any]) -> Mapping[str, Any]:
    """Of a fold's calibration.json."""
    if "targets" in document:
        return document
    thresholds = [document["balanced_threshold"]], [document["sensitive_threshold"]]
    findings = document.get("findings", {}).values()
    targets = {
        MI.name: {
            "scale": [document["mi_scale"]],
            "bias": [document["mi_bias"]],
            "thresholds": dict(zip(OPERATING_POINTS, thresholds, strict=True)),
            "prevalence": document.get("prevalence"),
        },
        SITE: {
            "scale": [document["site_scale"]] * len(document["site_bias"]),
            "bias": document["site_bias"],
        },
        FINDINGS: {"scale": [one[0] for one in findings], "bias": [one[1] for one in findings]},
    }
    return {"targets": targets, "warnings": document.get("warnings", [])}
