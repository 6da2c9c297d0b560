"""What every command shares: its options, its errors and its warnings."""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxlik._text import printable
from jaxlik._voice import at_the_command_line

_FORMATS = "A text, Excel, Stata, SAS, SPSS or parquet file, - for stdin"
Source = Annotated[
    str,
    typer.Argument(metavar="FILE", help=f"{_FORMATS}, or a bundled data set."),
]
OptionalSource = Annotated[str | None, typer.Argument(metavar="[FILE]", help=f"{_FORMATS}.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Level = Annotated[float, typer.Option(help="Confidence level of intervals.")]
Intervals = Annotated[Literal["wald", "profile"], typer.Option(help="The kind of interval.")]
SmallSample = Annotated[
    bool, typer.Option("--small-sample", help="Use t limits and tests that hold with few clusters.")
]
Check = Annotated[bool, typer.Option("--check", help="Check derivatives by finite differences.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Save a plot (png, pdf or svg).")]
Profile = Annotated[
    str | None, typer.Option(metavar="NAME", help="With --plot: draw this profile curve instead.")
]
Seed = Annotated[int, typer.Option(help="Seed of the random numbers.")]
Control = Annotated[str | None, typer.Option(help="The label of the control treatment.")]
Replicates = Annotated[int, typer.Option(help="How many data sets to simulate.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Keep results here; run again to resume.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
]
BlockSize = Annotated[int | None, typer.Option(help="Replicates solved in step.")]
OnDevice = Annotated[
    bool,
    typer.Option("--on-device", help="Simulate with JAX, on a GPU if any: other draws."),
]
Nodes = Annotated[int | None, typer.Option(help="The number of quadrature nodes.")]
Alpha = Annotated[float, typer.Option(help="Significance level.")]


def numbers(text: str) -> Any:
    """An option that takes one number, or several separated by commas."""
    return typer.Option(metavar="X[,X...]", help=text)


_READING = {
    "column": (list[str], "NAME=HEADER", "Use the file's column HEADER as NAME. Repeatable."),
    "sheet": (str, "NAME", "The sheet of a workbook."),
    "encoding": (str, "NAME", "The encoding of a text file, such as cp1250."),
    "decimal": (str, "MARK", "The decimal mark, . or , for numbers that read both ways."),
    "na": (list[str], "CODE", "A further code for a missing value, such as -99. Repeatable."),
}
# For the commands whose files have such columns.
EVENT = {"event": (list[str], "LABEL", "Of an outcome's two labels, the event. Repeatable.")}
PERIODS = {
    "period_order": (str, "A,B,...", "The periods from first to last, if their labels do not say."),
    "dates": (Literal["dmy", "mdy", "ymd"], "dmy|mdy|ymd", "How to read dates like 01/02/2024."),
}
# The arguments of Python functions that a flag of another name sets.
_ALIASES = {"v_max": "max_information", "period_effects": "trend", "replicates": "simulate"}
_ALIASES |= {"shape": "gamma", "rate": "gamma", "sizes": "between"}


def group(description: str) -> typer.Typer:
    # Without rich markup, a label such as [red] in a message stays text.
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )


def note(text: Any, kind: str = "Warning") -> None:
    """One line on stderr, with any control characters of a label spelled out."""
    line = printable(" ".join(str(text).split()))
    print(f"{kind}: {line}", file=sys.stderr)


def _file(source: str, column: list[str] | None, **options: Any) -> Any:
    from jaxlik._io.file import File

    pairs = [text.partition("=") for text in column or []]
    if bad := ["".join(pair) for pair in pairs if not all(pair)]:
        raise ValueError(f"--column takes NAME=HEADER, such as at_risk=patients: got {bad[0]!r}")
    if options.get("period_order") is not None:
        options["period_order"] = names(options["period_order"])
    return File(
        source, columns={name.strip(): header.strip() for name, _, header in pairs}, **options
    )


def command(
    app: typer.Typer, name: str, function: Callable[..., int | None], more: Mapping[str, Any] = {}
) -> None:
    """Register `function`, which returns its exit code.

    If it has a `file` argument, the command gains the options for reading files, with `more` of
    them, and the function receives a `File`.
    """
    signature = inspect.signature(function)
    reads = {**_READING, **more} if "file" in signature.parameters else {}
    flags = {key: flag(key) for key in (*signature.parameters, *reads)}
    flags |= {key: flags[other] for key, other in _ALIASES.items() if other in flags}

    @functools.wraps(function)
    def run(**options: Any) -> None:
        with warnings.catch_warnings(), at_the_command_line(flags):
            warnings.showwarning = lambda message, *args, **kwargs: note(message)
            warnings.simplefilter("default", UserWarning)
            try:
                reading = {key: options.pop(key) for key in reads}
                if "file" in options and options["file"] is None:
                    only_with(False, "a FILE", **{key: reading[key] for key in ("na", *more)})
                if options.get("file") is not None:
                    options["file"] = _file(options["file"], **reading)
                only_with(options.get("plot") is not None, "--plot", profile=options.get("profile"))
                if options.get("plot") is not None:
                    from jaxlik.plots._canvas import check_target

                    check_target(options["plot"])
                code = function(**options)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, ImportError) as error:
                note(" ".join([str(error), *getattr(error, "__notes__", ())]), "Error")
                code = 2
        raise typer.Exit(code or 0)

    extra = [
        inspect.Parameter(
            key,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, typer.Option(metavar=metavar, help=text)],
        )
        for key, (kind, metavar, text) in reads.items()
    ]
    parameters = [*signature.parameters.values(), *extra]
    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(name)(run)


def names(text: str | None) -> list[str]:
    """A comma-separated list."""
    return [part.strip() for part in (text or "").split(",") if part.strip()]


def values(text: str | None, option: str) -> list[float] | None:
    """A comma-separated list of numbers."""
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} takes numbers separated by commas: got {text!r}") from None


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def lists(options: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    """Those of the options `keys` that were given, as lists of numbers."""
    return {key: values(options[key], flag(key)) for key in keys if options[key] is not None}


def need(given: dict[str, Any], *keys: str) -> None:
    if missing := [key for key in keys if key not in given]:
        raise ValueError(f"{flag(missing[0])} is needed here; see --help")


def only_with(condition: bool, requirement: str, **given: Any) -> None:
    """Refuse options that would otherwise be ignored."""
    for name, value in given.items():
        if value is not None and value is not False and not condition:
            raise ValueError(f"{flag(name)} applies only with {requirement}")
