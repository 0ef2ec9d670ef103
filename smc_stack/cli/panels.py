"""A command's help, with its options in titled panels and the usual ones first."""

from typing import Any

from typer.core import TyperCommand

_PANELS = {
    "Usual options": "--out --weights --ticker --position --horizon --bank --base-currency "
    "--stress --every-date --rival --level",
    "Daily job": "--strict --allow --revise --append --report --json --overwrite",
    "Models": "--config --combiner --covariates --bars --dependence --target --drift --seed "
    "--warmup",
    "Calendar": "--announcements --earnings --splits --calendar",
    "Reading files": "--column --weights-column --symbol-column --start --end --kind --return-type "
    "--percent --missing --date-column --date-format --timezone --sheet --separator --decimal "
    "--encoding",
    "Many processes": "--workers --scheduler",
}


class CommandWithPanels(TyperCommand):
    """A command whose help is in panels of plain text, since Rich's would cut long flags short."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows = {option.opts[0]: option.get_help_record(ctx) for option in self.get_params(ctx)}
        panels = {"Arguments": [rows.pop(name) for name in list(rows) if name[0] != "-"]}
        for title, flags in _PANELS.items():
            panels[title] = [rows.pop(flag) for flag in flags.split() if flag in rows]
        panels["Usual options"] += rows.values()  # those that only this command has
        for title, panel in panels.items():
            if panel:
                with formatter.section(title):
                    formatter.write_dl(panel)
