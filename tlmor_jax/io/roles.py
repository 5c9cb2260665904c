"""Choosing the variable for each role, with a warning or an error wherever that would be a guess."""

import math
import re

from tlmor_jax.io.listing import listed
from tlmor_jax.io.naming import (
    NamePattern,
    Names,
    best_patterns,
    how_to,
    missing_roles,
    named_patterns,
    patterns_of,
)
from tlmor_jax.io.variables import Variables, describe, fetch, is_zero, shape_of, stored_name

_DISCRETE_SUFFIX = re.compile(r"_?(d|dt|z|dis|disc|discrete)")
"""The usual suffixes of a discrete-time model's matrices, as in Ad or A_disc."""

_NO_SHAPE = (-1, -1)
"""The shape of a role that has no variable, or whose variable is not a matrix."""


def find_patterns(variables: Variables, names: Names) -> list[NamePattern]:
    """The name patterns of the models among a file's variables. Plain A, B, C win over all others."""
    if named := named_patterns(names, variables):
        return named
    candidates = [NamePattern()]
    for name in variables:
        candidates += patterns_of(name, ("A", "M", "ABCD"))
    found = best_patterns(dict.fromkeys(candidates), variables, names)
    if matrix_patterns := [pattern for pattern in found if not _is_parameters(pattern, variables)]:
        found = matrix_patterns
    return [NamePattern()] if NamePattern() in found else found


def _is_parameters(pattern: NamePattern, variables: Variables) -> bool:
    """Whether the pattern's A or M is a scalar in lower case. Such m, k, b, c are rarely the model."""
    leading = [name for role, name in pattern.members(variables).items() if role in ("A", "M", "ABCD")]
    return all(_is_lower(name, pattern) and shape_of(variables[name]) == (1, 1) for name in leading)


class Choice:
    """The choice of a variable for each role of one model.

    Args:
        variables: What the file or folder holds.
        patterns: The name patterns of the models found there. There must be one, unless `names` decides.
        names: The user's own choice, which is never overruled.

    Attributes:
        roles: The name of the variable that is chosen for each role.
        cautions: The text of a warning for each guess.
        pattern: The name pattern of the chosen model.
        own: The variable for each role that follows `pattern`, whether or not it is chosen.
    """

    def __init__(self, variables: Variables, patterns: list[NamePattern], names: Names) -> None:
        self.variables = variables
        self.names = names
        self.cautions: list[str] = []
        named = {role: name for role, name in names.items() if name}
        for role, name in named.items():
            if stored_name(name, variables) not in variables:
                raise ValueError(f"There is no {name}, which is named as {role}. {self._contents()}")
        if len(patterns) > 1 and missing_roles(named):
            self._refuse_several(patterns)
        self.pattern = patterns[0] if len(patterns) == 1 else NamePattern()
        self.own = self.pattern.members(variables)
        found = self.pattern.neighbours(variables) | self.own
        self.roles = {role: name for role, name in found.items() if role not in names} | named
        self._require_whole_model()
        self._keep_if_it_fits("Ts", self.shape("Ts") == (1, 1) and not self._is_zero("Ts"))
        is_second_order = self._is_second_order()
        self._is_mechss = is_second_order and self._take_mechss()
        if is_second_order:
            if not self._is_mechss:
                self._choose_damping()
            self._keep("M", "D", "K", "B", "C", "Cv", "Du", "G", "Ts")
        elif {"A", "B", "C"} <= self.roles.keys() and "ABCD" not in named:
            self._check_outputs()
            self._choose_feedthrough()
            self._choose_mass()
            self._keep("A", "B", "C", "D", "E", "G", "Ts")
        else:
            self._keep("ABCD", "nx", *named.keys() & {"E", "G"}, "Ts")
            self._require_whole_model()  # the first check may have passed on another model's matrices

    def shape(self, role: str) -> tuple[int, ...]:
        """The shape of the matrix for `role`, or (-1, -1) if there is none."""
        if role not in self.roles:
            return _NO_SHAPE
        return shape_of(fetch(self.variables, self.roles[role])) or _NO_SHAPE

    def spare(self) -> list[str]:
        """The variables that have no role."""
        used = {stored_name(name, self.variables) for name in self.roles.values()}
        return [name for name in self.variables if name not in used]

    def check_time_base(self) -> None:
        """Refuse a model whose variable names suggest another time base than its sample time does."""
        if "Ts" in self.names:
            return
        sampled = "Ts" in self.roles and not self._is_zero("Ts")
        is_named_discrete = _DISCRETE_SUFFIX.fullmatch(self.pattern.suffix) and "A" in self.own
        if is_named_discrete and "Ts" not in self.roles and "A" not in self.names:
            raise ValueError(
                f"{self.own['A']} is the usual name in a discrete-time model, but there is no sample time. "
                "Pass it as dt (--dt), or dt=0 if the model is continuous-time."
            )
        discrete_twins = [
            name
            for name in self.spare()
            for pattern in patterns_of(name, "A")
            if pattern.prefix == self.pattern.prefix and _DISCRETE_SUFFIX.fullmatch(pattern.suffix)
        ]
        may_be_for_twin = discrete_twins and not is_named_discrete
        may_be_for_simulation = "M" in self.roles and not self._is_mechss
        if sampled and (may_be_for_twin or may_be_for_simulation):
            other = discrete_twins[0] if discrete_twins else "a simulation"
            raise ValueError(
                f"{self.roles['Ts']} could be this model's sample time, or belong to {other}. Pass "
                f"{how_to(Ts=self.roles['Ts'])} if the model is discrete-time, or {how_to(Ts=None)} if not."
            )

    def _contents(self) -> str:
        """A sentence that lists the variables, for messages."""
        entries = list(self.variables)
        if isinstance(self.variables, dict):  # a folder's files are not opened just to be listed
            entries = [f"{name} ({describe(value)})" for name, value in self.variables.items()]
        return f"It holds {listed(entries) or 'nothing'}."

    def _refuse_several(self, patterns: list[NamePattern]) -> None:
        """Raise the error for several models. Each is named by its A, M or ABCD, or else by any matrix."""
        leading = []
        for pattern in patterns:
            if members := pattern.members(self.variables):
                role = next(role for role in ("A", "M", "ABCD", *members) if role in members)
                leading.append((role, members[role]))
        raise ValueError(
            f"There are several models: those of {listed(name for _, name in leading)}. "
            f"Choose one, as in {how_to(**dict(leading[:1]))}."
        )

    def _require_whole_model(self) -> None:
        """Refuse a model that lacks a matrix, with hints on where the matrix may be."""
        lacking = missing_roles(self.roles)
        if not lacking:
            return
        *others, last = lacking
        subject = f"{', '.join(others)} and {last} are" if others else f"{last} is"
        example = how_to(**{role: f"my_{role}" for role in lacking})
        message = (
            f"{subject} missing. {self._contents()} Say which variable or file is which, as in {example}."
        )
        if lacking == ["C"]:
            message += f" If the outputs are at the inputs, pass {how_to(C=self.roles['B'] + '.T')}."
        if {"A", "B", "Cv"} <= self.roles.keys():
            message += f" If {self.roles['Cv']} is the output, pass {how_to(C=self.roles['Cv'])}."
        has_objects = isinstance(self.variables, dict) and any(
            isinstance(value, str) and value.endswith(" object") for value in self.variables.values()
        )
        if has_objects:
            message += " Of MATLAB's objects, ss, sparss and mechss are read: save any other's matrices."
        raise ValueError(message)

    def _keep(self, *roles: str) -> None:
        """Drop all roles but these, of which Ts is the last. To drop a named role is an error."""
        if unused := [role for role, name in self.names.items() if name and role not in roles]:
            raise ValueError(
                f"{unused[0]} is named, but a model of {', '.join(roles[:-1])} has no place for it."
            )
        self.roles = {role: self.roles[role] for role in roles if role in self.roles}

    def _is_zero(self, role: str) -> bool:
        return is_zero(fetch(self.variables, self.roles[role]))

    def _is_found(self, role: str) -> bool:
        """Whether `role` has a variable that the user did not name."""
        return role in self.roles and role not in self.names

    def _is_second_order(self) -> bool:
        """Whether to read the model of M and K.

        If there is an A too and the user names neither, M wins only if it fits B and A does not.
        """
        if missing_roles(self.roles.keys() - {"A", "ABCD"}) or self.names.get("A") or self.names.get("ABCD"):
            return False
        if "A" not in self.roles or self.names.get("M"):
            return True
        A, M, B = map(self.shape, "AMB")
        return A[0] != B[0] and M[0] in (B[0], math.prod(B))

    def _take_mechss(self) -> bool:
        """Take the roles from the names of MATLAB's mechss if the shapes fit, and return whether they do.

        Those names are M q'' + C q' + K q = B u, y = F q + G q' + D u.
        """
        matlab_names = {"D": "C", "C": "F", "Cv": "G", "Du": "D"}
        found = {}
        for role, word in matlab_names.items():
            if name := self.pattern.find(word, self.variables):
                found[role] = name
        if not {"C", "D"} <= found.keys():
            return False
        for role in "CD":
            if role in self.names and stored_name(self.names[role] or "", self.variables) != found[role]:
                return False
        shapes = {role: shape_of(self.variables[name]) for role, name in found.items()}
        n, inputs = self.shape("K")[0], self.shape("B")[1]
        if shapes["D"] not in ((n, n), (0, 0)) or shapes["C"][1:] not in ((n,), (0,)):
            return False
        feedthrough_shape = (shapes["C"][0], inputs)
        if shapes.get("Du") == (n, n) and feedthrough_shape != (n, n):  # the variable D looks like a damping
            return False
        self.roles |= {role: name for role, name in found.items() if role not in self.names}
        return True

    def _choose_damping(self) -> None:
        """Choose the damping: D, or E as in pyMOR and M-M.E.S.S. If it is E, a D is the feedthrough."""
        square = self.shape("K")
        self._keep_if_it_fits("D", self.shape("D") == square)
        self._keep_if_it_fits("E", self.shape("E") == square and "D" not in self.names)
        is_numeric = square != _NO_SHAPE  # any other K is refused when the model is assembled
        if is_numeric and self.names.get("E"):
            self._check_named_damping()
        is_damping = self.names.get("E") or (self.shape("E") == square and "D" not in self.names)
        if is_numeric and is_damping and not self.names.get("D"):
            if "D" in self.roles and not self._is_zero("D"):
                if self.shape("D") == square:
                    raise ValueError(
                        f"Both {self.roles['D']} and {self.roles['E']} could be the damping of this "
                        f"second-order model. Choose, as in {how_to(D=self.roles['E'])}."
                    )
                if "Du" not in self.names:
                    self.roles["Du"] = self.roles["D"]
            self.roles["D"] = self.roles["E"]
        self.names = {role: name for role, name in self.names.items() if role != "E"}
        if not is_numeric or "D" in self.names or self.shape("D") == square:
            return
        undamped = f"If the model is undamped, say so with {how_to(D=None)}."
        if self._is_found("C") and self.shape("C") == square:
            raise ValueError(
                f"There is no damping D, and the square {self.roles['C']} could be the damping or the output "
                f"matrix. Name both, as in {how_to(D=self.roles['C'], C='my_C')}. {undamped}"
            )
        if "D" not in self.roles:
            self.cautions.append(f"There is no damping D, so none is used. {undamped}")

    def _check_named_damping(self) -> None:
        """Refuse an E that the user names, if it cannot be the damping."""
        D, E, K = self.names.get("D"), self.roles["E"], self.roles["K"]
        start = f"{E} is named as E, which in a second-order model is the damping, but"
        if D and D != E:
            raise ValueError(
                f"{start} {D} is named as the damping D too. Name only one of them, or pass "
                f"{how_to(D=E, Du=D)} if {D} is the feedthrough."
            )
        if self.shape("E") != self.shape("K"):
            raise ValueError(
                f"{start} it is {describe(fetch(self.variables, E))} and {K} is "
                f"{describe(fetch(self.variables, K))}. Name another variable, or leave it out."
            )

    def _check_outputs(self) -> None:
        """Warn or refuse if a first-order model has both Cv and Cp, a flow's velocity and pressure."""
        if not (self._is_found("C") and self._is_found("Cv") and patterns_of(self.roles["C"], ["Cp"])):
            return
        Cv, Cp = self.roles["Cv"], self.roles["C"]
        offer = (
            f"Both {Cv} and {Cp} could be the output of this first-order model. Pass {how_to(C=Cv)} or "
            f"{how_to(C=Cp)}."
        )
        if self.shape("A")[0] not in self.shape("C"):
            raise ValueError(f"{offer} An output on the pressure needs the constraints too, named as G.")
        self.cautions.append(f"{offer} {Cp} is used.")

    def _choose_feedthrough(self) -> None:
        """Decide whether a D that the user did not name is the feedthrough of the first-order model."""
        if not self._is_found("D"):
            return
        A, B, C, D = map(self.shape, "ABCD")
        # This tests that D has outputs × inputs entries, whichever way a vector B or C lies.
        fits = not self._is_zero("D") and math.prod(D) * A[0] ** 2 == math.prod(B) * math.prod(C)
        if D == self.shape("M") == self.shape("K") != _NO_SHAPE:
            name = self.roles.pop("D")
            if fits:
                raise ValueError(
                    f"{name} could be the feedthrough, or the damping that goes with {self.roles['M']} and "
                    f"{self.roles['K']}. Pass {how_to(D=name)} for a feedthrough, or {how_to(D=None)}."
                )
        self._keep_if_it_fits("D", fits)

    def _choose_mass(self) -> None:
        """Decide whether an E that the user did not name is the mass matrix of the first-order model."""
        self._keep_if_it_fits("E", self.shape("E") == self.shape("A"))
        E = self.shape("E")
        if self._is_found("E") and len(E) == 2 and 1 < E[1] < E[0] == self.shape("A")[0]:
            self.cautions.append(
                f"{self.roles.pop('E')} is {E[0]} × {E[1]}, so it is no mass matrix and is left out. "
                f"Pass {how_to(E=None)} to say so."
            )

    def _keep_if_it_fits(self, role: str, fits: bool) -> None:
        """Keep a variable named in another style, as d beside A, B, C or E beside Af, only if it fits."""
        if not self._is_found(role):
            return
        if role in self.own:
            is_lower = {key: _is_lower(name, self.pattern) for key, name in self.own.items()}
            has_same_style = not is_lower[role] or any(is_lower.get(key) for key in "ABC")
            if role == "Ts" or has_same_style:
                return
        name = self.roles[role]
        if not fits:
            del self.roles[role]
        elif role != "Ts" or not _DISCRETE_SUFFIX.fullmatch(self.pattern.suffix):
            how = "used" if name == role else f"read as {role}"
            self.cautions.append(
                f"{name} is {how}, though it is not named like {self.roles.get('B', 'the rest')}. "
                f"Confirm it with {how_to(**{role: name})}, or leave it out with {how_to(**{role: None})}."
            )


def _is_lower(name: str, pattern: NamePattern) -> bool:
    """Whether the role within `name` is spelled in lower case, as in sys.a."""
    return name[len(pattern.prefix) :].removeprefix("aux.")[0].islower()
