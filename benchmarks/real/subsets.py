"""A few points that cover as much hypervolume as they can. All values are losses."""

import numpy as np

_SWEEPS = 50


def gains(points: np.ndarray, chosen: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The hypervolume that each of `points` would add to `chosen`, summed over the grid cells that `chosen` cuts."""
    chosen = chosen[np.all(chosen < reference, axis=1)]
    edges = np.vstack([np.full(len(reference), -np.inf), np.sort(chosen, axis=0), reference]).T
    covered = np.zeros((len(chosen) + 1,) * len(reference), bool)
    for point in chosen:
        covered[tuple(slice(np.searchsorted(axis, value), None) for axis, value in zip(edges, point, strict=True))] = 1
    widths = np.maximum(edges[:, None, 1:] - np.maximum(edges[:, None, :-1], points.T[:, :, None]), 0)
    volume = np.tensordot(widths[0], ~covered, axes=1)
    for width in widths[1:]:
        volume = np.einsum("nc,nc...->n...", width, volume)
    return volume


def greedy(points: np.ndarray, reference: np.ndarray, count: int) -> np.ndarray:
    """Indices of `count` points, each adding the most to those before it.

    Once none adds anything, the rest are those that lie least far beyond the reference.
    """
    if len(points) <= count:
        return np.arange(len(points))
    overshoot = np.max((points - reference) / np.maximum(np.ptp(points, axis=0), 1e-300), axis=1)
    chosen, left = [], np.argsort(overshoot, kind="stable")
    for _ in range(count):
        best = gains(points[left], points[chosen], reference).argmax()
        chosen.append(left[best])
        left = np.delete(left, best)
    return np.array(chosen)


def well_chosen(points: np.ndarray, reference: np.ndarray, count: int) -> np.ndarray:
    """The greedy choice, improved until no swap of one point for another helps."""
    chosen = greedy(points, reference, count)
    for _ in range(_SWEEPS):
        before = chosen.copy()
        for place in range(len(chosen)):
            gain = gains(points, points[np.delete(chosen, place)], reference)
            if gain.max() > gain[chosen[place]]:
                chosen[place] = gain.argmax()
        if np.array_equal(before, chosen):
            break
    return chosen
