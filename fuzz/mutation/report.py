"""What was measured, by template and line."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from mutation.differential import Change, Played
from mutation.sites import PARTS, Line, Mutant, Rule, Site, part_of

_HEADINGS = (
    "Part",
    "Lines",
    "Branches",
    "Mutants",
    "Killed",
    "Same answers",
    "Other iterations",
    "Other answers",
)


@dataclass(frozen=True)
class Findings:
    sites: list[Site]
    unrendered: list[Line]
    """In none of the tests' bundles."""
    reached: set[Mutant]
    mutants: list[Mutant]
    survivors: dict[Mutant, tuple[Change, list[Played]]]

    def _lines(self) -> dict[Line, bool]:
        """Whether each has run."""
        statements = [site for site in self.sites if not site.text]
        return dict.fromkeys(self.unrendered, False) | {
            site.line: Mutant(site, Rule.FALSE) in self.reached for site in statements
        }

    def _branches(self) -> dict[tuple[Site, bool], bool]:
        """Whether each condition has had each value. It was true where the mutant FALSE would have differed."""
        return {
            (site, value): Mutant(site, Rule.FALSE if value else Rule.TRUE) in self.reached
            for site in self.sites
            if site.text
            for value in (False, True)
        }

    def faults(self) -> Iterator[str]:
        for line, has_run in self._lines().items():
            if not has_run:
                yield f"{line}: {'is in no bundle' if line in self.unrendered else 'never runs'}"
        for (site, value), is_taken in self._branches().items():
            if not is_taken:
                _, reaching = self.survivors.get(Mutant(site, Rule(not value)), (None, []))
                where = f", but in: {', '.join(map(str, reaching))}" if reaching else ""
                yield f"{site} is never {str(value).lower()}{where}"
        for mutant, (change, witnesses) in self.survivors.items():
            if change == Change.ANSWER:
                yield f"{mutant} survives, and changes the answers of: {', '.join(map(str, witnesses))}"

    def harmless(self) -> Iterator[str]:
        for mutant, (change, _) in self.survivors.items():
            if change != Change.ANSWER:
                yield f"{mutant} changes {'only the iterations' if change else 'no answer'}"

    def table(self) -> Iterator[str]:
        counts: dict[str | None, Counter[object]] = defaultdict(Counter)

        def count(line: Line, *keys: object) -> None:
            for part in (part_of(line.template), "all"):
                counts[part].update(keys)

        for line, has_run in self._lines().items():
            count(line, "lines", "run" * has_run)
        for (site, _), is_taken in self._branches().items():
            count(site.line, "branches", "taken" * is_taken)
        for mutant in self.mutants:
            count(mutant.site.line, "mutants", self.survivors.get(mutant, ["killed"])[0])
        yield f"| {' | '.join(_HEADINGS)} |\n{'|---' * len(_HEADINGS)}|"
        for part in (*PARTS, "all"):
            own = counts[part]
            cells = [part, f"{own['run']:,} of {own['lines']:,}", f"{own['taken']:,} of {own['branches']:,}"]
            cells += [
                f"{own[key]:,}"
                for key in ("mutants", "killed", Change.NONE, Change.ITERATIONS, Change.ANSWER)
            ]
            yield f"| {' | '.join(cells)} |"
