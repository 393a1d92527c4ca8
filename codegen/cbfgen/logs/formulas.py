"""The problem's variables as formulas over a log's columns: [log.columns], with rate()."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy

from cbfgen.errors import CbfgenError, LogError, ProblemError, suggest
from cbfgen.logs.catalogue import Catalogue
from cbfgen.logs.channel import Channel
from cbfgen.logs.joints import joint_columns
from cbfgen.logs.keep import keep_condition, names_in
from cbfgen.logs.names import matches
from cbfgen.logs.table import Table
from cbfgen.problem.algebra.expressions import parse
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.load_groups import idle_slots

RATE = sympy.Function("rate", real=True)

_MOST_NAMED = 8


class Formulas:
    """A name in a formula is a column; failing that a parameter, or a variable with a formula of its own."""

    def __init__(self, problem: Problem, texts: Mapping[str, str]) -> None:
        self.problem = problem
        self.names = [variable.name for variable in (*problem.measured, *problem.inputs)]
        self.measurable = [variable.name for variable in problem.states + problem.outputs.variables]
        self.optional = [name for name in self.measurable if name not in self.names]
        """The states and outputs that a log may hold, and need not."""
        self.mapped = {name: sympy.Float(value) for name, value in idle_slots(problem).items()}
        self.mapped |= {name: self._parsed(name, text) for name, text in texts.items()}
        self.plain = [name for name in self.names + self.optional if name not in self.mapped]
        """The variables that are columns of their own name."""
        self.tested = names_in(keep_condition(problem))
        """The names in [log] keep. There a variable comes before a column."""

    def catalogue(self, tables: Sequence[Table]) -> Catalogue:
        aliases, notes = joint_columns(self.problem, tables)
        catalogue = Catalogue(tables, self.problem.log, self.problem.dt, self.plain, aliases)
        catalogue.warnings += [note for name, note in notes.items() if name in self.plain]
        return catalogue

    @property
    def wanted(self) -> tuple[str, ...]:
        """Every name that may be asked of a log."""
        symbols = {symbol.name for formula in self.mapped.values() for symbol in formula.free_symbols}
        clock = [self.problem.log.time] if self.problem.log.time else []
        return (*self.plain, *sorted(symbols), *self.tested, *clock)

    def missing(self, catalogue: Catalogue) -> dict[str, str]:
        """The columns that the log lacks, each with the variable that needs it."""
        return {
            column: name
            for name in self.names + self.tested
            for column in sorted(symbol.name for symbol in self.over_columns(name, catalogue).free_symbols)
            if not catalogue.find(column)
        }

    def columns(self, catalogue: Catalogue) -> set[str]:
        """The names that the formulas ask of a log."""
        return {
            symbol.name
            for name in self.names + self.optional + self.tested
            for symbol in self.over_columns(name, catalogue).free_symbols
        }

    def check(self, catalogue: Catalogue) -> None:
        """Refuse a log that lacks a column."""
        missing = self.missing(catalogue)
        for column, name in missing.items():
            cure = f"Correct [log.columns] {name}." if name in self.mapped else "Map it under [log.columns]."
            if name not in self.names + self.optional:
                cure = "Correct [log] keep."
            if not all(table.named or table.sheet for table in catalogue.tables):
                cure = "The file has no names: list them as names under [log]."
            others = [f"'{other}'" for other in missing if other != column]
            also = f" It also lacks {', '.join(others[:_MOST_NAMED])}{' and more' * (len(others) > _MOST_NAMED)}."
            raise LogError(
                f"{catalogue.source}: no column '{column}'; {_why_absent(column, catalogue, cure)}{also * bool(others)}"
            )

    def channels(self, catalogue: Catalogue) -> dict[str, Channel | float]:
        """Every variable that the log has, and what [log] keep tests. A formula without a column is a number."""
        self.check(catalogue)
        formulas = {
            name: self.over_columns(name, catalogue) for name in self.names + self.optional + self.tested
        }
        for name in self.optional:
            if absent := sorted(
                str(one) for one in formulas[name].free_symbols if not catalogue.find(one.name)
            ):
                del formulas[name]
                if name in self.mapped:
                    catalogue.warnings.append(
                        f"{catalogue.source}: it has no column '{absent[0]}', so it shows nothing of '{name}'. If it "
                        f"should, correct [log.columns] {name}."
                    )
        periodic = [state for state in self.problem.states if state.periodic and state.name in formulas]
        evaluation = _Evaluation(catalogue, {formulas[state.name]: state.span for state in periodic})
        return {
            name: evaluation.of(formula, hold=name not in self.measurable)
            for name, formula in formulas.items()
        }

    def _parsed(self, name: str, text: str) -> sympy.Expr:
        place = f"{self.problem.source}: [log.columns] {name}"
        if name not in (known := self.names + self.optional):
            kinds = "state, signal, input or output" if self.problem.outputs else "state, signal or input"
            raise ProblemError(f"{place} is no {kinds}; {suggest(name, known)}.")
        try:
            return parse(text, _symbol, functions={"rate": RATE})
        except CbfgenError as error:
            raise ProblemError(f"{place}: {error} Put a column's name in backticks.") from None

    def over_columns(self, name: str, catalogue: Catalogue, within: tuple[str, ...] = ()) -> sympy.Expr:
        formula = self.mapped.get(name, _symbol(name))
        constants = {"pi": np.pi, "\N{GREEK SMALL LETTER PI}": np.pi, **self.problem.parameters}
        known = {}
        for symbol in formula.free_symbols:
            if name in self.plain or symbol.name in catalogue.names:
                continue
            if symbol.name in constants:
                known[symbol] = sympy.Float(constants[symbol.name], 17)
            elif symbol.name in self.mapped and symbol.name not in (name, *within):
                known[symbol] = self.over_columns(symbol.name, catalogue, (name, *within))
        return formula.xreplace(known)


class _Evaluation:
    def __init__(self, catalogue: Catalogue, spans: Mapping[sympy.Expr, float]) -> None:
        self.catalogue = catalogue
        self.spans = spans
        """The formulas of periodic states, and what each wraps around."""

    def of(self, formula: sympy.Expr, *, hold: bool) -> Channel | float:
        if not formula.free_symbols:
            value = formula.replace(RATE, lambda _: sympy.S.Zero)
            return float(value) if value.is_real else np.nan
        return self._channel(formula, hold=hold, unwrap=False)

    def _channel(self, formula: sympy.Expr, *, hold: bool, unwrap: bool) -> Channel:
        if formula.is_Symbol:
            channel = self.catalogue.channel(formula.name)
        elif formula.func == RATE:
            channel = self._channel(formula.args[0], hold=False, unwrap=True).rate()
        else:
            channel = self._combined(formula, hold=hold, unwrap=unwrap)
        channel = replace(channel, span=span_of(formula, self.spans))
        return channel.unwrapped() if unwrap else channel

    def _combined(self, formula: sympy.Expr, *, hold: bool, unwrap: bool) -> Channel:
        rates = {rate: sympy.Dummy(real=True) for rate in formula.atoms(RATE)}
        flat = formula.xreplace({r: dummy if r.free_symbols else sympy.S.Zero for r, dummy in rates.items()})
        meaning = {dummy: rate for rate, dummy in rates.items()}
        symbols = sorted(flat.free_symbols, key=lambda symbol: str(meaning.get(symbol, symbol)))
        parts = [self._channel(meaning.get(symbol, symbol), hold=hold, unwrap=unwrap) for symbol in symbols]
        base = max(parts, key=lambda part: len(part.time))
        if hold and any(part.time is not base.time for part in parts):
            base = replace(base, time=np.unique(np.concatenate([part.time for part in parts])))
        arguments = np.column_stack([(p.held if hold else p.interpolated)(base.time) for p in parts])
        with np.errstate(all="ignore"):
            values = vectorised([flat], symbols)(arguments)[:, 0]
        is_known = np.isfinite(values) & np.isfinite(arguments).all(axis=1)
        return replace(base, values=np.where(is_known, values, np.nan))


def span_of(formula: sympy.Expr, spans: Mapping[sympy.Expr, float]) -> float | None:
    """What `formula` wraps around, if it is one of the periodic states in `spans` but for a factor and an offset."""
    factor, core = _factor_and_core(formula)
    for state, span in spans.items():
        state_factor, state_core = _factor_and_core(state)
        if core == state_core and state_factor:
            return abs(span * factor / state_factor)
    return None


def _why_absent(column: str, catalogue: Catalogue, cure: str) -> str:
    """It was skipped; or else the nearest column, and what else was skipped but could be read."""
    overviews = {id(table.overview): table.overview for table in catalogue.tables}.values()
    skipped = {name: reason for overview in overviews for name, reason in overview.skipped.items()}
    owners = [owner for owner in skipped if column.startswith((f"{owner}.", f"{owner}/"))]
    curable = [name for overview in overviews for name in overview.curable]
    if found := matches(column, skipped) or owners:
        reason = f"'{found[0]}' was skipped: {skipped[found[0]]}."
        return reason if found[0] in curable else f"{reason} {cure}"
    known = [*catalogue.names, *(name for overview in overviews for name in overview.unread)]
    hidden = (
        f" It may also be in '{curable[0]}', which was skipped: {skipped[curable[0]]}." if curable else ""
    )
    return f"{suggest(column, known)}. {cure}{hidden}"


def _factor_and_core(formula: sympy.Expr) -> tuple[float, sympy.Expr]:
    """(a, x) for a*x + b."""
    factor = 1.0
    while formula.free_symbols:
        varying = formula.as_independent(*formula.free_symbols, as_Add=True)[1]
        constant, core = varying.as_independent(*formula.free_symbols, as_Add=False)
        if core == formula or not constant.is_real:
            break
        factor, formula = factor * float(constant), core
    return factor, formula


def _symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(name, real=True)
