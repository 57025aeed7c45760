"""The sizes and the constants that `device.h` and `device.c` need."""

from h2coord.laws.c_form import CFields, CForm
from h2coord.laws.design import LawDesign, LocalDesign
from h2coord.laws.price.follower import SLOPE, Standing


def price_in_c(design: LawDesign) -> CForm:
    return CForm(__name__.rpartition(".")[0], {"PLAN": design.kinds[0].plan}, _constants, _missed_examples)


def _constants(design: LocalDesign) -> CFields:
    return {"gain": design.gain, "slope": design.by_agent[SLOPE][0]}


def _missed_examples(due_tick: int) -> list[dict[str, int]]:
    return [{"tick": due_tick, "standing": int(standing)} for standing in (Standing.TOLD, Standing.GONE)]
