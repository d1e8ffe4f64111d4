"""A first look at each file, on the workers. The ledger keeps what is found, so that a file is opened for it once."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from dpipe import engine
from dpipe.cube.ingest.outcome import Findings
from dpipe.cube.ledger import Surveyed
from dpipe.errors import InputError
from dpipe.sources.files.search import File
from dpipe.sources.survey import Survey
from dpipe.storage import Unreachable

T = TypeVar("T")
ROWS = "rows of "  # before a table's place, where only some of its rows are skipped


@dataclass(frozen=True)
class Looked(Generic[T]):
    surveys: dict[File, Survey[T]]
    faults: dict[File, str]

    def __or__(self, other: "Looked[T]") -> "Looked[T]":
        return Looked(self.surveys | other.surveys, self.faults | other.faults)

    @property
    def serving(self) -> set[File]:
        return {file for file, survey in self.surveys.items() if survey.parts}

    @property
    def to_keep(self) -> dict[str, Surveyed[T]]:
        """A Zarr store grows in place, so it is looked at every time."""
        return {str(f.location): Surveyed(f.label, survey) for f, survey in self.surveys.items() if not f.is_store}

    def findings(self, but: Iterable[File] = ()) -> Findings:
        """`but` for the faults of files that serve otherwise: one folder may hold both orbits and winds."""
        excused = set(but)
        skipped = {str(file.location): cause for file, cause in self.faults.items() if file not in excused}
        skipped |= {ROWS + str(file.location): s.bad_rows for file, s in self.surveys.items() if s.bad_rows}
        return Findings(skipped=skipped) | Findings.noting(*(n for s in self.surveys.values() for n in s.notes))


def look_at(
    label: str,
    files: list[File],
    look: Callable[[File], Survey[T]],
    known: Mapping[str, Surveyed[T]],
    lanes: int | None = None,
) -> Looked[T]:
    results: dict[File, Survey[T] | str] = {file: each for file in files if (each := recalled(file, known))}
    new = [file for file in files if file not in results]
    queue = engine.Lanes(lanes)
    tasks = [queue.task(attempt, action=look, file=file) for file in new]
    results |= zip(new, engine.compute(label, tasks))
    surveys = {file: result for file in files if isinstance(result := results[file], Survey)}
    return Looked(surveys, {file: result for file, result in results.items() if isinstance(result, str)})


def recalled(file: File, known: Mapping[str, Surveyed[T]]) -> Survey[T] | None:
    entry = known.get(str(file.location))
    return entry.survey if entry and entry.label == file.label and (entry.survey.parts or not file.is_named) else None


def attempt(*_after: object, action: Callable[[File], T], file: File) -> T | str:
    """The result, or why the file cannot give one. A server that is down is not the file's fault, and stops the run."""
    try:
        return action(file)
    except Unreachable:
        raise
    except InputError as error:
        return str(error)
