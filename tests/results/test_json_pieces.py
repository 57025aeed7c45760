"""A large fleet's summary is written in pieces."""

import json

import numpy as np

from h2coord.results.formats import JSON_PIECE, json_pieces


def test_a_long_array_is_the_same_json_in_pieces():
    values = np.append(np.arange(2.0 * JSON_PIECE), np.nan)
    pieces = list(json_pieces({"agents": {"cost": values}, "status": "completed"}))
    assert json.loads(b"".join(pieces)) == {"agents": {"cost": [*values[:-1], None]}, "status": "completed"}
    assert max(map(len, pieces)) < 10 * JSON_PIECE
