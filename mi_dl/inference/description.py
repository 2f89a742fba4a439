"""The content of model.json. docs/deployment.md specifies it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from mi_dl.about import NOTICE, __version__
from mi_dl.dsp.beats import BEAT_FS, SAMPLES_AFTER, SAMPLES_BEFORE
from mi_dl.features.covariates import STAND_INS
from mi_dl.features.preprocessing import Preprocessing
from mi_dl.targets.calibration import OPERATING_POINTS, Calibration
from mi_dl.targets.infarction import FINDINGS, MI, SITE, findings_target, site_target
from mi_dl.targets.target import Target, from_definitions, reported, to_definitions


@dataclass(frozen=True, eq=False)
class Description:
    """What a model takes and gives.

    Attributes:
        input: the graph's input, "beats" (n, leads, 651), "strips" (n, leads, time) or
            "features" (n, features).
        features, model: the `features` and `model` sections of the config it was trained with.
        outputs: what it gives probabilities of: its targets, and any findings beside MI.
        calibrations: of each output, for all the model's leads.
        warnings: what every prediction of this model must carry.
        seen_by: whether `seen` holds hashes of "files" only, or also of "samples".
        folds: those of its run that it was made from; none where that was not recorded.
        covariates: the graph's second input; or for a model of features its last columns.
        transforms, transformed_shape: those of its config, and the shape of a sample after them.
    """

    method: str
    input: str
    preprocessing: Preprocessing
    features: dict[str, Any]
    model: dict[str, Any]
    outputs: tuple[Target, ...]
    calibrations: Mapping[str, Calibration]
    warnings: tuple[str, ...]
    seen_by: str = "files"
    folds: tuple[int, ...] = ()
    covariates: tuple[str, ...] = ()
    transforms: tuple[dict[str, Any], ...] = ()
    transformed_shape: tuple[int, ...] | None = None

    @property
    def second_input(self) -> tuple[str, ...]:
        """The covariates, if they are an input of their own."""
        return () if self.input == "features" else self.covariates

    @property
    def outputs_by_name(self) -> dict[str, Target]:
        return {output.name: output for output in self.outputs}

    @property
    def targets(self) -> list[Target]:
        return reported(self.outputs)

    @property
    def own_targets(self) -> list[Target]:
        return [output for output in self.outputs if not output.is_built_in]

    def _classes_of(self, name: str) -> tuple[str, ...]:
        return next((output.classes for output in self.outputs if output.name == name), ())

    @property
    def sites(self) -> tuple[str, ...]:
        return self._classes_of(SITE)

    @property
    def findings(self) -> tuple[str, ...]:
        """The walls and mimics that it gives a probability of."""
        return self._classes_of(FINDINGS)

    def _mi_fields(self) -> dict[str, Any]:
        if (own := self.calibrations.get(MI.name)) is None:
            return dict.fromkeys(("sites", "thresholds", "findings", "prevalence"))
        return {
            "sites": self.sites,
            "thresholds": dict(zip(OPERATING_POINTS, own.thresholds[0].tolist(), strict=True)),
            "findings": self.findings,
            "prevalence": own.prevalence,
        }

    def to_json(self) -> dict[str, Any]:
        return {
            "notice": NOTICE,
            "mi_dl": __version__,
            "method": self.method,
            "input": self.input,
            "preprocessing": asdict(self.preprocessing),
            "features": self.features,
            "covariates": self.covariates,
            "transforms": self.transforms,
            "transformed_shape": self.transformed_shape,
            "model": self.model,
            **self._mi_fields(),
            "targets": to_definitions(self.targets),
            "calibrations": {name: own.to_json() for name, own in self.calibrations.items()},
            "warnings": self.warnings,
            "seen_by": self.seen_by,
            "folds": self.folds,
            "beat": {
                "fs": BEAT_FS,
                "samples_before": SAMPLES_BEFORE,
                "samples_after": SAMPLES_AFTER,
            },
        }

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Description":
        """Every format has the fields of MI, so those are what counts for it."""
        stored, outputs = dict(document.get("calibrations", {})), []
        if document["thresholds"] is not None:
            findings, sites = (map(str, document.get(key, ())) for key in ("findings", "sites"))
            outputs = [MI, findings_target(list(findings)), site_target(list(sites))]
            stored[MI.name] = stored.get(MI.name, {}) | {
                "thresholds": {name: [value] for name, value in document["thresholds"].items()},
                "prevalence": document.get("prevalence"),
            }
        outputs += [
            one for one in from_definitions(document.get("targets", {})) if not one.is_built_in
        ]
        outputs = [output for output in outputs if output.classes]
        if not outputs:
            raise ValueError("it has no target")
        if not set(covariates := tuple(document.get("covariates", ()))) <= STAND_INS.keys():
            raise ValueError(f"it has the covariates {covariates}")
        return cls(
            str(document["method"]),
            str(document["input"]),
            Preprocessing(**document["preprocessing"]),
            dict(document["features"]),
            dict(document["model"]),
            tuple(outputs),
            {one.name: Calibration.from_json(one, stored.get(one.name, {})) for one in outputs},
            tuple(map(str, document["warnings"])),
            str(document.get("seen_by", "files")),
            tuple(map(int, document.get("folds", ()))),
            covariates,
            tuple(map(dict, document.get("transforms", ()))),
            tuple(map(int, document.get("transformed_shape") or ())) or None,
        )
