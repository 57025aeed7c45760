"""One row of a sweep's table."""

from h2coord.common.field_dict import FieldDict


class SweepRow(FieldDict):
    """One point and seed. The varied keys come first, as in `row["exchange.delay"]`. Costs are totals."""

    seed: int | None
    status: str
    """As a run's, or "theory" in a sweep with no runs."""
    measured: float | None
    stderr: float | None
    low: float | None
    high: float | None
    predicted: float | None
    """Exact, for the broadcasts that the agents used in this run."""
    theory: float | None
    """Exact in the long run, where that is known without a run."""
    paper: float | None
    no_exchange: float | None
    no_constraint: float | None
    constraint_max: float | None
    constraint_rms: float | None
    age_mean: float | None
    reason: str | None
    """Why the run ended early, or its warnings."""
    total_max: float | None = None
    total_rms: float | None = None
    growth: float | None = None
    baseline: float | None = None
    report_rate: float | None = None
    """Reports sent by one agent in one second."""
    agents: int | None = None
    penalty: float | None = None
    """The penalty's part of `measured`, or of `theory` in a sweep with no runs."""
    constraint_theory: float | None = None
    """The exact RMS of ū in the long run."""
    constraint_kept: bool | None = None
    """Whether ū stayed at zero, to rounding."""
    constraint_stderr: float | None = None
    """The standard error of `constraint_rms`, where one run can give it."""
    constraint_low: float | None = None
    constraint_high: float | None = None
    """The ends of its 95% interval."""


COLUMNS = list(SweepRow.__annotations__)
