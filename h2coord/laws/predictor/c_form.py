"""The sizes and the constants that `device.h` and `device.c` need."""

from h2coord.laws.c_form import CFields, CForm
from h2coord.laws.design import LawDesign, LocalDesign


def predictor_in_c(design: LawDesign) -> CForm:
    local = design.kinds[0]  # All kinds share the centre and the penalty.
    macros = {
        "ALL_STATES": design.all_states,
        "ALL_INPUTS": len(design.kinds) * design.inputs,
        "HAS_CENTRE": int(local.centre is not None),
        "HAS_PENALTY": int(local.private_gains is not None),
    }
    return CForm(__name__.rpartition(".")[0], macros, _constants)


def _constants(design: LocalDesign) -> CFields:
    fields: CFields = {"weight": float(design.weights_in_kind[0]), "gain": design.gain}
    if design.trigger is not None:
        fields |= {"trigger": float(design.trigger), "worth": design.worth}
    if design.centre is not None:
        private_gains = design.private_gains_by_agent()
        fields |= {
            "first_state": design.kind_states.start,
            "first_input": design.kind * design.inputs,
            "centre_A": design.centre.A,
            "centre_Bu": design.centre.Bu,
            "centre_gain": design.centre.gain,
            "private_gains": None if private_gains is None else private_gains[0],
        }
    return fields
