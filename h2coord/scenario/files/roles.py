"""Which of a file's variables is which matrix. Where that is not plain, the user is asked.

A role is a key of the scenario's plant, such as Bu or Cz. Throughout, `user_roles` holds the roles that the user wrote,
each with the variable given to it, as in B or -B', or None for a matrix that was written out.

The dynamics are E dx/dt = A x + Bu u + Bw w. The cost is either |Cz x + Dzu u|², or has the weights Q on x, R on u, and
N between the two.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from h2coord.scenario.files.variables import shape_of
from h2coord.scenario.table import BadValue

# For each role, the names that it commonly has, with the best first.
_USUAL_NAMES = {"A": ("A",), "Bu": ("Bu", "B2", "B"), "Bw": ("Bw", "B1")}
# For each common name of the cost's output, with the best first, the feedthrough from the input to that output.
_FEEDTHROUGH = {"Cz": "Dzu", "C1": "D12", "C": "D"}
# These outputs also have a feedthrough from the noise.
_BOTH_FEEDTHROUGHS = {"C1": ["D12", "D11"], "Cz": ["Dzu", "Dzw"]}


def dynamics_roles(
    variables: Mapping[str, Any], user_roles: Mapping[str, str | None], *, own_E: bool
) -> dict[str, str]:
    """Return the variable for each role in the dynamics that the user left open.

    `own_E` says that the variables are one model's, so that an E among them surely belongs to that model.
    """
    roles = {}
    for role in _USUAL_NAMES:
        name = _usual_name(role, variables)
        if name and role not in user_roles:
            roles[role] = name

    # If the user names A, an E at the file's top level need not belong to that A, and is left alone.
    if "E" not in user_roles and ("A" not in user_roles or own_E):
        E_shape = shape_of(variables.get("E"))
        if len(E_shape) == 2 and E_shape == shape_of(variables.get("A")):
            roles["E"] = "E"
    return roles


def cost_roles(variables: Mapping[str, Any], user_roles: Mapping[str, str | None]) -> dict[str, str]:
    """Return the variable for each role in the cost that the user left open."""
    roles = _complete_cost(variables, user_roles)
    return {role: name for role, name in roles.items() if role not in user_roles}


def dropped_feedthrough(variables: Mapping[str, Any], roles: Mapping[str, str]) -> list[str]:
    """Return the variables that would add to the chosen output directly, are not zero, and are not used."""
    output = _without_index(roles.get("Cz", ""))
    if output in _BOTH_FEEDTHROUGHS:
        partners = _BOTH_FEEDTHROUGHS[output]
    elif output.startswith("C"):
        partners = [f"D{output[1:]}"]
    elif output.startswith("c"):
        partners = [f"d{output[1:]}"]
    else:
        partners = [output]  # The name points to no feedthrough. The output itself is used, so it is left out below.
    used = {_without_index(name) for name in roles.values()}
    return [name for name in partners if name in variables and name not in used and _is_nonzero(variables[name])]


def _usual_name(role: str, variables: Mapping[str, Any]) -> str | None:
    return next((name for name in _USUAL_NAMES[role] if name in variables), None)


def _without_index(name: str) -> str:
    """Return the "C" of "C(1:2, :)"."""
    return name.partition("(")[0]


def _is_nonzero(matrix: Any) -> bool:
    if hasattr(matrix, "nnz"):  # A sparse matrix.
        return bool(matrix.nnz)
    return bool(np.any(np.array(matrix, object) != 0))


def _complete_cost(variables: Mapping[str, Any], user_roles: Mapping[str, str | None]) -> dict[str, str]:
    """Return the roles that complete the cost in the form that the user began: an output Cz, Dzu, or weights Q, R."""
    outputs = [name for name in _FEEDTHROUGH if name in variables]
    best_output = outputs[0] if outputs else ""  # Empty if the file has no output.

    if "Cz" in user_roles:
        # A Cz that was written out has no name, and takes the feedthrough of the file's best output.
        return _feedthrough_role(user_roles["Cz"] or best_output, variables, user_roles)
    if "Dzu" in user_roles:
        return {"Cz": best_output} if best_output else {}
    if "Q" in user_roles and "R" in user_roles:
        # The file's cross weight goes only with a Q from the file.
        return {"N": "N"} if user_roles["Q"] and "N" in variables else {}
    gives_other_weight = "R" in user_roles or "N" in user_roles
    if "Q" in user_roles or (gives_other_weight and "Q" in variables):
        return _weight_roles(variables, user_roles)
    if "R" in user_roles:
        if not best_output:
            return {}
        return _feedthrough_role(best_output, variables, user_roles) | {"Cz": best_output}
    return _cost_from_file(variables, user_roles, outputs)


def _feedthrough_role(
    output: str, variables: Mapping[str, Any], user_roles: Mapping[str, str | None]
) -> dict[str, str]:
    """Return the role of the output's feedthrough, if the file has it. The user's R replaces any but a plain D."""
    partner = _FEEDTHROUGH.get(output, "")
    if partner in variables and ("R" not in user_roles or partner == "D"):
        return {"Dzu": partner}
    return {}


def _cost_from_file(
    variables: Mapping[str, Any], user_roles: Mapping[str, str | None], outputs: list[str]
) -> dict[str, str]:
    """Return the roles of the cost that the file defines by itself, or refuse a file with no such cost or with two."""
    paired_outputs = [name for name in outputs if _FEEDTHROUGH[name] in variables]
    has_weights = "Q" in variables and "R" in variables
    if paired_outputs == ["C"] and has_weights:
        raise BadValue('it holds both C, D and Q, R, and either could be the cost. Write Q = "Q" or Cz = "C".')
    if paired_outputs:
        return {"Cz": paired_outputs[0], "Dzu": _FEEDTHROUGH[paired_outputs[0]]}
    if has_weights:
        return _weight_roles(variables, user_roles)

    remark = " Its R comes without a Q, so it is not taken for a weight." if "R" in variables else ""
    if outputs:
        example = f'Cz = "{outputs[0]}"'
    elif "Q" in variables:
        example = 'Q = "Q"'
    else:
        example = 'Q = "I"'
    raise BadValue(f'it does not define the cost.{remark} Add the weights, for instance {example} and R = "I".')


def _weight_roles(variables: Mapping[str, Any], user_roles: Mapping[str, str | None]) -> dict[str, str]:
    """Return the roles of the weights that the file has. An S with the shape of a cross weight is asked about."""
    Bu_name = _usual_name("Bu", variables)
    Bu_shape = shape_of(variables[Bu_name]) if Bu_name else ()
    if (user_roles.get("Bu") or "").endswith("'"):
        Bu_shape = Bu_shape[::-1]
    has_N = "N" in user_roles or "N" in variables
    if "S" in variables and not has_N and shape_of(variables["S"]) == Bu_shape:
        raise BadValue('its S may be a cross weight. Write N = "S" if it is, and N = 0 if it is not.')
    return {role: role for role in ("Q", "R", "N") if role in variables}
