"""Models kept as one file for each matrix."""

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from tlmor_jax.io import formats, harwell_boeing, matrix_market, text
from tlmor_jax.io.listing import listed
from tlmor_jax.io.naming import NamePattern, Names, best_patterns, named_patterns, patterns_of
from tlmor_jax.io.variables import NOTES, describe, is_zero, readings, stored_name
from tlmor_jax.kernel.arrays import Matrix

_EXTENSION = re.compile(
    r"(\.(mtx|mm|matrix|hb|rb|r[sur]a|mat|npy|npz|csv|tsv|txt|dat|asc))?(\.gz)?$", re.IGNORECASE
)
"""The end of a file's name that tells only the format. It may be empty."""

_SQUARE_ROLES = ("A", "E", "M", "K")
"""The roles whose matrix is always square."""


def label(path: Path) -> str:
    """A file's name without the format's extension: rom_A for rom_A.mtx, and rom.A for rom.A."""
    return _EXTENSION.sub("", path.name, count=1)


class FileSet(Mapping[str, Matrix | str]):
    """The files of a folder as variables, each read when it is first asked for.

    Args:
        path: The folder, the common stem of a set, or one of its files.
        names: The user's choice of files.
        extra: Files to count as present, to see what writing them would change.

    Attributes:
        files: The files for each `label`. Several files with one label are an error once it is read.
        names: The user's choice, with labels in place of file names.
        patterns: The name patterns of the models that `path` may mean.
        passed_over: By role, each D, E or Ts that was found in the file of another matrix.
        notes: The notes that `save` left in the file of A, or None if `save` did not write the set.
    """

    def __init__(self, path: Path, names: Names, extra: Iterable[Path] = ()) -> None:
        self.folder = path if path.is_dir() else path.parent
        self.files: dict[str, list[Path]] = {}
        for file in sorted({*_files_in(self.folder), *(self.folder / file.name for file in extra)}):
            if not file.name.startswith(".") and file.suffix != ".m":  # stem.m is a script, not a mass
                self.files.setdefault(label(file), []).append(file)
        if path.is_file():
            self.files[label(path)] = [path]
        self.names = {role: self._enter(name) if name else name for role, name in names.items()}
        self.patterns = named_patterns(self.names, self) or best_patterns(
            self._candidates(path), self, self.names
        )
        self._matrices: dict[str, Matrix | str] = {}
        self.passed_over: dict[str, str] = {}
        own = self.patterns[0].members(self) if len(self.patterns) == 1 else {}
        self.notes = (
            matrix_market.notes(formats.read_comments(self.files[own["A"]][0])) if "A" in own else None
        )
        if self.notes is not None:  # `save` wrote the set, so the other files have no part in it
            kept = {name for _, name in self.members()}
            self.files = {name: files for name, files in self.files.items() if name in kept}

    def _enter(self, name: str) -> str:
        """Register a file that the user names, and return `name` with the file's label in place of its name.

        The label then stands for this file alone. A name that is no file is returned as it is.
        """
        for sign, bare, transpose in readings(name):
            if file := named_file(self.folder, bare):
                key = label(file) if file.parent == self.folder else bare
                self.files[key] = [file]
                return sign + key + transpose
        return name

    def _candidates(self, path: Path) -> list[NamePattern]:
        """The name patterns that `path` may mean, whether it is a folder, a file or a stem."""
        if path.is_dir():
            return [pattern for name in self.files for pattern in patterns_of(name)]
        if path.exists():
            return patterns_of(label(path))
        if path.suffix.lower() == ".mtx":
            stems = [f"{path.stem}_"]
        else:
            stems = [path.name + end for end in ("_", ".", "-", "")]
        return [pattern for pattern in map(NamePattern, stems) if len(pattern.members(self)) > 1]

    def members(self) -> list[tuple[str, str]]:
        """The role and label of every file of the set."""
        found = [pair for pattern in self.patterns for pair in pattern.members(self).items()]
        named = [(role, stored_name(name, self)) for role, name in self.names.items() if name]
        found = [(role, name) for role, name in found if role not in self.names]
        return found + [(role, name) for role, name in named if name in self]

    def neighbours(self) -> list[tuple[str, str]]:
        """The role and label of the other files that may become part of the model."""
        found = [pair for pattern in self.patterns for pair in pattern.neighbours(self).items()]
        outputs = [(role, pattern.find(role, self)) for pattern in self.patterns for role in "FG"]
        return found + [(role, name) for role, name in outputs if name]

    def is_a_set_with(self, file: Path) -> bool:
        """Whether `file` is named as one matrix, by the user or like other files in the folder."""
        named = {stored_name(name, self) for name in self.names.values() if name}
        return label(file) in named or any(len(pattern.members(self)) > 1 for pattern in self.patterns)

    def paths(self, neighbours: bool = True) -> set[Path]:
        """Every file that the model may be made of, with or without the files of `neighbours`."""
        pairs = self.members()
        if neighbours:
            pairs += self.neighbours()
        return {file for _, name in pairs for file in self.files[name]}

    def check_saved(self, roles: Mapping[str, str]) -> None:
        """Refuse files of different saves, or a saved set that has lost a file."""
        # A damping that the user names as E has the role D here, and may have a sign or a transpose.
        labels = [stored_name(name, self) for role, name in roles.items() if role not in self.names]
        files = [self.files[name][0] for name in labels]
        matrix_market.check_set(
            {file.name: formats.read_comments(file) for file in files}, {*roles, *self.names}
        )

    def __contains__(self, name: object) -> bool:
        return name in self.files

    def __iter__(self) -> Iterator[str]:
        return iter(self.files)

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, name: str) -> Matrix | str:
        if name not in self._matrices:
            file, *others = self.files[name]
            if others:
                raise ValueError(
                    f"Both {file.name} and {others[0].name} could be {name}. Move one, or name one in full."
                )
            role = next((role for role, member in self.members() + self.neighbours() if member == name), name)
            self._matrices[name] = read_matrix(file, role, self.passed_over, self.decimal_mark)
        return self._matrices[name]

    def decimal_mark(self) -> str | None:
        """The decimal mark of the set's text files, or None if they indicate no mark or disagree."""
        marks = set()
        for role, name in self.members():
            contents = formats.read_text(self.files[name][0])
            if not contents or matrix_market.BANNER.match(contents) or harwell_boeing.HEADER.match(contents):
                continue
            # A file that cannot be read alone is the ambiguous one, or is reported when it is read.
            with contextlib.suppress(ValueError):
                marks.add(text.read(contents, role in _SQUARE_ROLES).decimal_mark)
        marks.discard(None)
        return marks.pop() if len(marks) == 1 else None


def _files_in(folder: Path) -> list[Path]:
    """Everything in `folder` but its subfolders."""
    try:
        with os.scandir(folder) as entries:
            return [folder / entry.name for entry in entries if not entry.is_dir()]
    except OSError:  # a file can be readable in a folder that cannot be listed
        return []


def named_file(folder: Path, name: str) -> Path | None:
    """The file that `name` means: one in the model's folder, or else a path of its own."""
    return next((file for file in (folder / name, Path(name).expanduser()) if file.is_file()), None)


def read_matrix(
    path: Path, role: str, passed_over: dict[str, str], usual_mark: Callable[[], str | None] = lambda: None
) -> Matrix | str:
    """The matrix for `role` in a file: its only variable, or the one named after the role or the file.

    The file's other variables that could change a model are entered in `passed_over`, by their role.
    `usual_mark` is the argument of `text.read`.
    """
    try:
        variables = dict(formats.read_file(path, role in _SQUARE_ROLES, usual_mark))
        variables.pop(NOTES, None)
        name = label(path) if label(path) in variables else NamePattern().find(role, variables)
        if name is None and len(variables) != 1:
            held = listed(f"{name} ({describe(value)})" for name, value in variables.items())
            raise ValueError(f"The file should hold one matrix, {role}, but it holds {held or 'none'}.")
        matrix = variables.pop(name or next(iter(variables)))
        for other in ("D", "E", "Ts"):
            spare = NamePattern().find(other, variables)
            if spare and not is_zero(variables[spare]):
                passed_over[other] = f"{spare} in {path.name}"
        return matrix
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
