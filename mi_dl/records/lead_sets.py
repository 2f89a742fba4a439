"""The sets of standard leads that a model for any leads tells apart.

Any two limb leads give all six, so a set has no limb lead, one, or all, and any of the six chest
leads. Its number is 64 x (0 for none, 1 to 6 for one, 7 for all) + 1 for V1, 2 for V2, 4 for V3...
"""

from collections.abc import Collection

import numpy as np

from mi_dl.records.leads import STANDARD_LEADS

LIMBS = 6
ALL_LIMBS = 7
CHEST_BITS = 1 << np.arange(6)
CHEST_SETS = 64
SETS = (ALL_LIMBS + 1) * CHEST_SETS
ALL_TWELVE = SETS - 1
# The leads that face each wall; for the posterior one, those that show its mirror image.
WALL_LEADS = {
    "anterior": ("V1", "V2", "V3", "V4"),
    "inferior": ("II", "III", "aVF"),
    "lateral": ("I", "aVL", "V5", "V6"),
    "posterior": ("V1", "V2", "V3"),
}


def set_numbers(present: np.ndarray) -> np.ndarray:
    """(..., 12) booleans -> (...)."""
    limbs = present[..., :LIMBS]
    state = np.where(limbs.sum(axis=-1) > 1, ALL_LIMBS, limbs @ np.arange(1, LIMBS + 1))
    return CHEST_SETS * state + present[..., LIMBS:] @ CHEST_BITS


def set_number(leads: Collection[str]) -> int:
    return int(set_numbers(np.array([lead in leads for lead in STANDARD_LEADS])))


def set_members(number: int) -> np.ndarray:
    """(12,) booleans."""
    state, chest = divmod(number, CHEST_SETS)
    limbs = (np.arange(1, LIMBS + 1) == state) | (state == ALL_LIMBS)
    return np.concatenate([limbs, chest & CHEST_BITS > 0])


def set_name(number: int) -> str:
    return " ".join(np.array(STANDARD_LEADS)[set_members(number)])


def unseen_walls(leads: Collection[str]) -> list[str]:
    return [wall for wall, facing in WALL_LEADS.items() if set(facing).isdisjoint(leads)]
