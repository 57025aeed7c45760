"""Matrices that may differ from agent to agent.

A *stack* has a matrix for each agent, and its first axis is the agent. A matrix that all agents share has two axes.
"""

from typing import Any

import numpy as np

from h2coord.common.arrays import Floats

# Up to this many products, one call that forms them all is quicker than a call for each column of the matrix.
_FEW_PRODUCTS = 2048


def is_stack(matrix: Floats) -> bool:
    return matrix.ndim == 3


def stacked(matrix: Floats, count: int) -> Floats:
    """Return a stack for so many agents. A shared matrix is repeated without a copy, so the result is read-only."""
    return np.broadcast_to(matrix, (count, *matrix.shape[-2:]))


def of_agents(matrix: Floats, agents: Any) -> Floats:
    """Return these agents' part of a stack. `agents` is any index. A shared matrix serves them as it is."""
    return matrix[agents] if is_stack(matrix) else matrix


def side_by_side(*matrices: Floats) -> Floats:
    """Return [M₁ M₂ …], which is a stack if any of them is."""
    agents = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    return np.concatenate([np.broadcast_to(matrix, (*agents, *matrix.shape[-2:])) for matrix in matrices], axis=-1)


class AgentMatrices:
    """`matrices @ columns` multiplies each agent's column by that agent's matrix.

    The terms are added in order, so an agent's result has the same bits whichever other agents are computed with it.
    BLAS does not promise that.
    """

    def __init__(self, matrix: Floats) -> None:
        """`matrix` is a stack, or is shared."""
        by_agent = np.moveaxis(matrix, 0, -1) if is_stack(matrix) else matrix[..., None]
        self._entries = np.ascontiguousarray(by_agent)
        """Indexed by row, column and agent."""

    def __matmul__(self, columns: Floats) -> Floats:
        entries = self._entries
        if len(entries) * columns.size <= _FEW_PRODUCTS:
            return np.add.accumulate(entries * columns, axis=1)[:, -1]
        product = entries[:, 0] * columns[0]
        for index in range(1, len(columns)):
            product += entries[:, index] * columns[index]
        return np.asarray(product)


def for_columns(matrix: Floats) -> Floats | AgentMatrices:
    """Return the quickest thing that `@` can apply to an array with a column for each agent."""
    return AgentMatrices(matrix) if is_stack(matrix) else matrix
