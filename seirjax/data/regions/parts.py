"""Adding up a region's parts, without counting a total that is listed among them."""

import numpy as np

from seirjax.data.words import fold, is_total, listing
from seirjax.errors import InputError


def find_total(name: str, labels: list[str], counts: np.ndarray, by_publisher: bool) -> int | None:
    """The part that is really the whole. `counts` has a row a part and a column a day."""
    for position, label in enumerate(labels):
        # New York is a county of New York, so only its values can show a namesake to be a total.
        if is_total(label):
            return position
    if by_publisher:
        return None
    largest = int(np.argmax(np.nansum(counts, axis=1)))
    rest = np.nansum(np.delete(counts, largest, axis=0), axis=0)
    compared = (rest > 0) & ~np.isnan(counts[largest])
    ratios = counts[largest][compared] / rest[compared]
    suspect = fold(labels[largest]) in ("", fold(name))
    # A total may hold a few cases that no part does. Two parts may just be of one size.
    slack = 0.1 if suspect else 0.02 if len(labels) > 2 else -1
    if len(ratios) and np.mean(np.abs(ratios - 1) <= slack) >= 0.8:
        return largest
    if suspect and len(ratios) and np.median(ratios) >= 1:
        raise InputError(
            f"The rows of {name} with the part {labels[largest]!r} could be its total or one more "
            f"part. Choose one with --where HEADER=VALUE, from: {listing(map(repr, labels))}."
        )
    return None


def add_up(counts: np.ndarray, listed: np.ndarray, by_publisher: bool) -> np.ndarray:
    """The sum on each day. It is missing on a day when a part that has begun to report is."""
    reported = ~np.isnan(counts)
    owed = np.logical_or.accumulate(reported, axis=1)
    if by_publisher:
        # These publishers leave out the row of a part that has nothing to count.
        owed &= listed
    complete = reported.any(axis=0) & ~(owed & ~reported).any(axis=0)
    return np.where(complete, np.nansum(counts, axis=0), np.nan)
