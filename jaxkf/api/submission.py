"""A submission, joined to its outputs."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from jaxkf.api.forecast import Forecast
from jaxkf.output.hub.files import write_round
from jaxkf.output.hub.metadata import metadata_faults, metadata_file, write_template
from jaxkf.output.hub.summary import submission_summary
from jaxkf.results.submission import SubmissionRecord


@dataclass(frozen=True, eq=False, repr=False)
class Submission(SubmissionRecord):
    """One round's forecasts for a hub, already validated, as `hub` returns them.

    Attributes:
        model_id: TEAM-MODEL.
        reference_date: The round.
        table: The file's rows, in the hub's columns. All but `value` are text.
        forecasts: The `Forecast` of each target that has data of its own.
        sources: For each target in the file, the table or the target that it comes from.
        left_out: The columns `target, what, reason`, for each target, location, horizon or
            output type that the file lacks.
        warnings: What to know before sending it, as sentences.
        stale: Those of them that say that the data or the round are out of date.
        _hub, _parts: The rules and draws behind the rows, for its own methods.
    """

    forecasts: Mapping[str, Forecast]

    def summary(self) -> str:
        """The round, each target's rows and source, what was left out, and the warnings.

        Returns:
            Text to print.
        """
        return submission_summary(self)

    def write(self, directory: str | os.PathLike[str], format: str | None = None) -> list[Path]:
        """Write the hub's file, `report.html` and, if the model has no metadata, a template.

        Other targets in an earlier file of the round are kept, with a warning. There is a warning
        too for metadata that the hub would refuse.

        Args:
            directory: Any folder, or the checkout itself.
            format: "csv" or "parquet"; by default CSV, if the hub takes it.

        Returns:
            The paths of the files, with the one under `model-output` first.

        Raises:
            InputError: If the hub takes no such format, or an earlier file breaks its rules.
        """
        from jaxkf.output.report.hub_page import write_hub_report

        rules, name = self._hub, self.model_id
        written = [write_round(self.table, rules, self.reference_date, directory, name, format)]
        described = metadata_file(rules, name, directory)
        if described is None:
            described = write_template(rules, name, directory, self._facts())
            written += filter(None, [described])
        for fault in metadata_faults(rules, described) if described else ():
            warnings.warn(fault, stacklevel=2)
        return [*written, write_hub_report(self, Path(directory, "report.html").expanduser())]

    def _facts(self) -> dict[str, str]:
        from jaxkf import __version__

        model = next(iter(self.forecasts.values())).fit.model.name
        methods = f"The {model} model of jaxkf {__version__}."
        inputs = f"Observations of {', '.join(self.forecasts)}."
        return {
            "model_name": f"jaxkf {model}",
            "model_version": __version__,
            "data_inputs": inputs,
            "data_sources": inputs,
            "methods": methods,
            "methods_long": f"{methods} Every target is read from joint paths of its series.",
        }
