"""A program written against a release keeps working: no public name, argument or flag may go."""

import inspect
from pathlib import Path

import retail_nbdev as rn
from retail_nbdev.cli import cli
from retail_nbdev.evaluation.backtest import Backtest
from retail_nbdev.models.registry import MODELS
from retail_nbdev.planning.orders import Policy
from retail_nbdev.planning.scenarios import Outcome

RECORD = Path(__file__).parent / "public_names.txt"
MEMBERS = {
    rn.Panel: "keys dates sales observed static n_series n_periods names notes until select",
    rn.Forecaster: "fit predict save load horizon settings",
    rn.Forecast: "keys dates mean median quantile paths total_paths select to_frame flagged exceptions notes",
    Backtest: "cutoffs forecasts scores cells",
    Outcome: "base paths lift bands warnings",
}


def arguments(name, function):
    """A line for the name and for each argument, with its position if it can be passed by one."""
    yield name
    for place, argument in enumerate(
        inspect.signature(function).parameters.values() if callable(function) else ()
    ):
        position = "" if argument.kind in (argument.KEYWORD_ONLY, argument.VAR_KEYWORD) else f" at {place}"
        yield f"{name}: {argument.name}{position}{' (required)' * (argument.default is argument.empty and bool(position))}"


def public_names():
    for name in dir(rn):
        yield from arguments(name, None if name in ("Panel", "Forecast", "InputError") else getattr(rn, name))
    for kind, names in MEMBERS.items():
        for name in names.split():
            if hasattr(kind, name) or name in kind.__dataclass_fields__:
                yield from arguments(f"{kind.__name__}.{name}", getattr(kind, name, None))
    yield from (f"plan_orders: {name}" for name in Policy.__dataclass_fields__)
    for name in MODELS:
        yield from arguments(f"model {name}", type(rn.get_model(name)))
    for name, command in cli.commands.items():
        yield from (f"retail-nbdev {name} {parameter.opts[0]}" for parameter in command.params)


def test_nothing_public_has_gone_and_everything_is_recorded():
    recorded, present = set(RECORD.read_text().splitlines()), set(public_names())
    assert not recorded - present, "Users' programs rely on these"
    assert not present - recorded, f"These become a promise. Add them to {RECORD.name}"
