"""Choosing the variable for each role, with a warning or an error wherever that would be a guess."""

import math
import re
import warnings

import numpy as np
import scipy.sparse

from tlmor_jax.checks import Matrix
from tlmor_jax.io.naming import (
    Family,
    Names,
    best_families,
    families_of,
    how_to,
    missing_roles,
    named_families,
)
from tlmor_jax.io.variables import Variables, describe, fetch

_DISCRETE_SUFFIX = re.compile(r"_?(d|dt|z|dis|disc|discrete)")
_MOST_LISTED = 40


def find_families(variables: Variables, names: Names) -> list[Family]:
    """The models among a file's variables. Plain A, B, C win over all others."""
    if named := named_families(names, variables):
        return named
    seeds = [Family(), *(family for name in variables for family in families_of(name, ("A", "M", "ABCD")))]
    found = best_families(dict.fromkeys(seeds), variables, names)
    found = [family for family in found if not _is_parameters(family, variables)] or found
    return [Family()] if Family() in found else found


def _is_parameters(family: Family, variables: Variables) -> bool:
    """Whether the family starts from scalars with small letters: m, k, b, c are rarely the model."""
    leading = [name for role, name in family.members(variables).items() if role in ("A", "M", "ABCD")]
    return all(_is_lower(name, family) and _shape(variables[name]) == (1, 1) for name in leading)


class Choice:
    """The variables of one model, in `roles`.

    Args:
        variables: What the file or folder holds.
        families: The models found there, of which there must be one.
        names: The user's own choice, which is never overruled.
        source: The path, for warnings.
    """

    def __init__(self, variables: Variables, families: list[Family], names: Names, source: str) -> None:
        self.variables, self.names, self.source = variables, names, source
        for role, name in names.items():
            if name and name not in variables and name.removesuffix(".T") not in variables:
                raise ValueError(f"There is no {name}, which is named as {role}. {self._contents()}")
        named = {role: name for role, name in names.items() if name}
        if len(families) > 1 and missing_roles(named):
            self._refuse_several(families)
        self.family = families[0] if len(families) == 1 else Family()
        self.own = self.family.members(variables)
        nearby = Family(self.family.prefix).members(variables) if isinstance(variables, dict) else {}
        self.roles = {role: name for role, name in (nearby | self.own).items() if role not in names} | named
        self._require_whole_model()
        if self._is_second_order():
            self._keep("M", "D", "K", "B", "C", "Cv", "E", "Ts")
            self._settle_damping()
        elif {"A", "B", "C"} <= self.roles.keys() and "ABCD" not in named:
            self._settle_feedthrough()
            self._settle_mass()
            self._keep("A", "B", "C", "D", "E", "Ts")
        else:
            self._keep("ABCD", "nx", "Ts")

    def _contents(self) -> str:
        listed = list(self.variables)[:_MOST_LISTED]
        if isinstance(self.variables, dict):  # a folder's files are not opened just to be listed
            listed = [f"{name} ({describe(self.variables[name])})" for name in listed]
        more = len(self.variables) - len(listed)
        return f"It holds {', '.join(listed) or 'nothing'}{f' and {more} more' * (more > 0)}."

    def _refuse_several(self, families: list[Family]) -> None:
        members = [family.members(self.variables) for family in families]
        leading = [next((r, m[r]) for r in ("A", "M", "ABCD", *m) if r in m) for m in members if m]
        raise ValueError(
            f"There are several models: those of {', '.join(name for _, name in leading)}. "
            f"Choose one, as in {how_to(**dict(leading[:1]))}."
        )

    def _require_whole_model(self) -> None:
        if lacking := missing_roles(self.roles):
            listed = " and ".join(filter(None, [", ".join(lacking[:-1]), lacking[-1]]))
            objects = isinstance(self.variables, dict) and any(
                isinstance(value, str) and value.endswith(" object") for value in self.variables.values()
            )
            raise ValueError(
                f"{listed} {'is' if len(lacking) == 1 else 'are'} missing. {self._contents()} Say which "
                f"variable or file is which, as in {how_to(**{r: f'my_{r}' for r in lacking})}."
                + " Of MATLAB's objects, only ss is read: save the matrices of any other."
                * objects
            )
        if _DISCRETE_SUFFIX.fullmatch(self.family.suffix) and "A" in self.own and "A" not in self.names:
            raise ValueError(
                f"{self.own['A']} is the usual name in a discrete-time model, which cannot be reduced. "
                f"If the model is continuous-time, pass {how_to(A=self.own['A'])}."
            )

    def _keep(self, *roles: str) -> None:
        if unused := [role for role, name in self.names.items() if name and role not in roles]:
            raise ValueError(
                f"{unused[0]} is named, but a model of {', '.join(roles[:-1])} has no place for it."
            )
        self.roles = {role: self.roles[role] for role in roles if role in self.roles}

    def _shape(self, role: str) -> tuple[int, ...] | None:
        return _shape(fetch(self.variables, self.roles[role])) if role in self.roles else None

    def _is_zero(self, role: str) -> bool:
        value = fetch(self.variables, self.roles[role])
        return not isinstance(value, str) and not np.any(
            value.data if scipy.sparse.issparse(value) else value
        )

    def _is_found(self, role: str) -> bool:
        """Whether `role` has a variable that the user did not name."""
        return role in self.roles and role not in self.names

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.source}: {message}", stacklevel=1)

    def _is_second_order(self) -> bool:
        if missing_roles(self.roles.keys() - {"A", "ABCD"}) or self.names.get("A") or self.names.get("ABCD"):
            return False
        if "A" not in self.roles or self.names.get("M"):
            return True
        A, M, B = (self._shape(role) or (-1,) for role in "AMB")
        return A[0] != B[0] and M[0] in (B[0], math.prod(B))

    def _settle_damping(self) -> None:
        """The damping is D or, as pyMOR and M-M.E.S.S. name it, E."""
        if "E" in self.roles and "D" not in self.names and self._shape("E") == self._shape("M"):
            if "D" in self.roles and not self._is_zero("D"):
                raise ValueError(
                    f"Both {self.roles['D']} and {self.roles['E']} could be the damping of this second-order "
                    f"model, which is read with no feedthrough. Choose, as in {how_to(D=self.roles['E'])}."
                )
            self.roles["D"] = self.roles["E"]
        self.roles.pop("E", None)
        if "D" in self.roles or "D" in self.names:
            return
        undamped = f"If the model is undamped, say so with {how_to(D=None)}."
        if self._is_found("C") and self._shape("C") == self._shape("M"):
            raise ValueError(
                f"There is no damping D, and the square {self.roles['C']} could be the damping or the output "
                f"matrix. Name both, as in {how_to(D=self.roles['C'], C='my_C')}. {undamped}"
            )
        self._warn(f"There is no damping D, so none is used. {undamped}")

    def _settle_feedthrough(self) -> None:
        if not self._is_found("D") or self._is_zero("D"):
            if self._is_found("D") and self._shape("D") == self._shape("M") == self._shape("K"):
                del self.roles["D"]
            return
        order, B, C, D = (self._shape(role) or (0,) for role in "ABCD")
        fits = math.prod(D) * order[0] ** 2 == math.prod(B) * math.prod(C)
        if D == self._shape("M") == self._shape("K"):
            name = self.roles.pop("D")
            if fits:
                raise ValueError(
                    f"{name} could be the feedthrough, or the damping that goes with {self.roles['M']} and "
                    f"{self.roles['K']}. Pass {how_to(D=name)} for a feedthrough, or {how_to(D=None)}."
                )
        elif self._is_stranger("D"):
            self._adopt("D", fits)

    def _settle_mass(self) -> None:
        A, E = self._shape("A"), self._shape("E")
        if self._is_found("E") and self._is_stranger("E"):
            self._adopt("E", E == A)
        elif self._is_found("E") and A and E and len(E) == 2 and 1 < E[1] < E[0] == A[0]:
            name = self.roles.pop("E")
            self._warn(
                f"{name} is {E[0]} × {E[1]}, so it is no mass matrix and is left out. "
                f"Pass {how_to(E=None)} to say so."
            )
        if (
            "E" not in self.roles | dict(self.names)
            and "K" not in self.roles
            and self._shape("M") == A != (1, 1)
        ):
            self._warn(
                f"{self.roles['M']} has the shape of A but is not used. Pass {how_to(E=self.roles['M'])} "
                f"if it is the mass matrix, or {how_to(E=None)} if not."
            )

    def _is_stranger(self, role: str) -> bool:
        """Whether a D or E is named in another style than the rest, as d beside A, B, C or beside Af."""
        if role not in self.own:
            return True
        lower = {role: _is_lower(name, self.family) for role, name in self.own.items()}
        return lower[role] and not any(lower.get(other) for other in "ABC")

    def _adopt(self, role: str, fits: bool) -> None:
        name = self.roles[role]
        if fits:
            self._warn(
                f"{name} is read as {role}, though it is not named like {self.roles['A']}. "
                f"Confirm it with {how_to(**{role: name})}, or leave it out with {how_to(**{role: None})}."
            )
        else:
            del self.roles[role]


def _is_lower(name: str, family: Family) -> bool:
    return name[len(family.prefix)].islower()


def _shape(value: Matrix | str) -> tuple[int, ...]:
    """The shape with at least two axes, or () for what is not a matrix."""
    return () if isinstance(value, str) else value.shape + (1,) * (2 - value.ndim)
