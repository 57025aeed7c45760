"""Turns a stored result into sentences, figures and an HTML page.

Read `run_report` first. Its `compose` builds a `Page` from a run's sentences and a `Chart` for each figure, and
`sweep_report` and `comparison_report` do the same for the other two kinds of result. A chart is drawn only when it
is asked for.

The terminal prints the same sentences as the page. The files that hold them do not import Matplotlib, which is slow
to load:

- `run_wording`: a run's headline and its table of facts.
- `sweep_answer`, `sweep_wording`: a sweep's headline, and its remarks and table.
- `differences`: a comparison's sentences and its table.
- `sweep_constraint`: whether the constraint at a point of a sweep is soft or broken.
- `quantities`: what a sweep can rank and plot.
- `key_names`, `key_words`, `numbers`: a scenario's keys, their values, and numbers and times as text.
- `markup`, `design_figures`: the pieces of HTML, and a design's and a limit's figures as a notebook's table.
- `choices`: what the user may choose about the figures.

The figures and the page:

- `page`, `charts`: the HTML, and the look that all figures share.
- `view`: which times and agents of a run are plotted.
- `time_plots`, `cost_plots`: a run's signals and its costs.
- `limit_lines`: the limits on the inputs and the states, as lines over those signals.
- `sweep_curves`, `sweep_plots`, `sweep_axis`: a sweep's curves, its other figures, and their ticks and colours.
"""
