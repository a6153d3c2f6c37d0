"""Saving a history, and loading it on any number of ranks. Both are collective."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.errors import MissingFileError
from bpeg_dolfinx.io.checkpoint.container import Arrays, read_arrays, write_arrays
from bpeg_dolfinx.io.files import PathLike, shared_path, writing
from bpeg_dolfinx.model.admissible import Bounds, check_within
from bpeg_dolfinx.parallel.collective import Floats, anywhere, largest, smallest, together
from bpeg_dolfinx.sampling.materials import DataRange
from bpeg_dolfinx.stepping.history import DataRanges, History, Recent, Trend
from bpeg_dolfinx.stepping.steps import Steps
from bpeg_dolfinx.stepping.time_levels import TimeLevel
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.numbering import InputOrder

_NUMBERS = ("t", "dt", "last_dt", "order", "hold")
_OUTLOOK = ("start", "end", "ranges", "means", "coming")
_OF_EACH = ("name", "kind", "interval", "span", "lumped", "scale")


class Checkpoints:
    """Turns the histories of these steps into files, and back."""

    def __init__(self, steps: Steps) -> None:
        self._steps, self._grid = steps, steps.solver.grid.plain
        self._grids = [d.grid for d in steps.solver.discretisations]
        self._grids += [steps.solver.grid] * len(steps.solver.system.tanks)
        self._comm, self._order = self._grid.comm, InputOrder(self._grid)
        self._names = [unknown.name for unknown in steps.solver.system.everyone]
        self._kinds, self._fields = [levels.name for levels in steps.levels], len(steps.levels)
        self._kinds += steps.solver.tanks.terms.kinds if steps.solver.tanks else []

    def save(self, path: PathLike, history: History, dt: float) -> None:
        target, order, trend = shared_path(self._comm, path, None), self._order, history.trend
        numbers = (history.t, dt, history.last_dt, history.order, trend.hold)
        arrays: dict[str, object] = dict(zip(_NUMBERS, numbers, strict=True))
        arrays |= {"gaps": np.array(trend.gaps, float), "mesh/radial": self._grid.radial}
        arrays |= {"mesh/points": order.points, "mesh/cells": order.cells}
        if history.data_ranges is not None:
            arrays |= {f"outlook/{n}": v for n, v in asdict(history.data_ranges).items()}
        arrays["constants"] = np.array(history.constants, float)
        if (recent := history.recent) is not None:
            arrays |= {f"numbers/{n}": v for n, v in asdict(recent).items() if v is not None}
        for k, state in enumerate(history.unknowns):
            name, at = np.bytes_(self._names[k].encode(errors="surrogatepass")), f"unknowns/{k}"
            saved = {"name": name, "kind": np.bytes_(self._kinds[k]), "lumped": int(state.lumped)}
            saved |= {"interval": state.interval, "derived": int(self._bounds()[k] is None)}
            scale = 0.0 if trend.scales is None else trend.scales[k]
            saved["scale"] = largest(self._comm, scale)
            vertices, ranges = {"u": state.u, "force": state.multiplier}, {"scale": scale}
            for key, (low, high) in {"span": state.span, "reach": state.data_range}.items():
                saved[key] = ends = smallest(self._comm, low), largest(self._comm, high)
                ranges |= {f"{key}_low": low, f"{key}_high": high} if ends[0] < np.inf else {}
            if recent is not None and k >= self._fields:
                saved["value"] = recent.values[0, k - self._fields]
            # Each material has ranges of its own.
            if self._grids[k].cut is not None and k < self._fields:
                vertices |= {key: np.full(state.u.shape, v) for key, v in ranges.items()}
            arrays |= {f"{at}/{key}": value for key, value in saved.items()}
            vertices |= {f"recent{j}": values[k] for j, values in enumerate(trend.values)}
            cells = {"constant": None if state.u0 is None else state.u0[None]}
            if self._grids[k].cut is not None and k < self._fields:
                cells["present"] = _present(self._grids[k])
            for j, level in enumerate(state.time_levels):
                cells |= {f"level{j}": level.values, f"slope{j}": level.slope}
                cells[f"nodal{j}"] = level.nodal
            for where, gather, found in (
                (self._nodes, partial(self._gather, self._grids[k]), vertices),
                ("cells", order.gather_cells, cells),
            ):
                given = {name: values for name, values in found.items() if values is not None}
                arrays |= {f"{at}/{where}/{n}": gather(v) for n, v in given.items()}
        with writing(self._comm, target):
            if self._comm.rank == 0:
                write_arrays(target, {name: np.asarray(value) for name, value in arrays.items()})

    def load(self, path: PathLike) -> tuple[History, float]:
        """The history and the size of the next step. Nothing else is touched."""
        source, whole, places = shared_path(self._comm, path, None), Arrays(), list[str]()
        with together(self._comm), _naming(source):
            if self._comm.rank == 0:
                whole = read_arrays(source)
                places = self._check(whole)
        large = [name for name in whole if "/vertices/" in name or "/cells/" in name]
        small = {k: v for k, v in whole.items() if k not in large and not k.startswith("mesh/")}
        arrays, large, places = self._comm.bcast((small, large, places))
        rows = self._order
        for name in large:
            scatter = rows.scatter_cells if "/cells/" in name else rows.scatter_vertices
            arrays[name] = scatter(whole.get(name))
        t, dt, last_dt, order, hold = (float(arrays[name][0]) for name in _NUMBERS)
        names = ([name for name in arrays if name.startswith(at)] for at in places)
        each = [{n.split("/", 2)[2]: arrays[n] for n in found} for found in names]
        with _naming(source):
            for grid, saved in zip(self._grids[: self._fields], each, strict=False):
                _check_cells(grid, saved)
            each = list(map(self._at_vertices, self._grids, each))
        gaps = tuple(arrays["gaps"].tolist())
        keys = [f"vertices/recent{j}" for j in range(len(gaps) + bool(gaps))]
        recent = tuple(np.array([saved[key] for saved in each]) for key in keys)
        scales = np.array(np.broadcast_arrays(*(s.get("vertices/scale", s["scale"]) for s in each)))
        trend = Trend(recent, gaps, scales if gaps else None, hold)
        unknowns = tuple(map(self._warm_start, range(len(each)), each))
        # BDF2 cannot go on from a run of backward Euler, which kept only one level.
        enough = all(len(u.time_levels) != 1 for u in unknowns) or not self._steps.bdf2
        # What is listed by unknown is of no use in another order.
        if places != [f"unknowns/{k}/" for k in range(len(places))]:
            arrays = {}
        data_ranges, keys = None, [f"outlook/{key}" for key in _OUTLOOK]
        if set(keys) <= arrays.keys():
            start, end, ranges, means, coming = (arrays[key] for key in keys)
            gap = float(arrays.get("outlook/gap", [np.inf])[0])
            data_ranges = DataRanges(float(start[0]), float(end[0]), ranges, means, coming, gap)
        numbers = self._recent(arrays, each[self._fields :])
        history = History(t, unknowns, last_dt * enough, int(order), trend, data_ranges, numbers)
        return replace(history, constants=tuple(arrays.get("constants", ()))), dt

    def _recent(self, arrays: Arrays, tanks: list[Arrays]) -> Recent | None:
        if not (count := len(self._steps.solver.system.values)):
            return None
        if "numbers/values" in arrays and arrays["numbers/values"].shape[1] == count:
            gaps = tuple(arrays["numbers/gaps"].tolist())
            return Recent(arrays["numbers/values"], gaps, arrays.get("numbers/slopes"))
        values = np.full((1, count), np.nan)
        for k, saved in enumerate(tanks):
            given = saved.get("value")
            values[0, k] = largest(self._comm, saved["cells/level0"]) if given is None else given[0]
        return Recent(values)

    @property
    def _nodes(self) -> str:
        """The group for P1 functions. With cuts they are stored at the corners of the cells."""
        return "vertices" if self._grids[0].cut is None else "cells/p1"

    def _gather(self, grid: Grid, values: Floats) -> Floats:
        if grid.cut is None:
            return self._order.gather_vertices(values)
        return self._order.gather_cells(grid.at_corners(values))

    def _at_vertices(self, grid: Grid, saved: Arrays) -> Arrays:
        """With what is stored at the corners back at the vertices."""
        for name in [name for name in saved if name.startswith("cells/p1/")]:
            saved[name.replace("cells/p1", "vertices")] = values = grid.patch_max(saved[name])
            if anywhere(grid.comm, grid.at_corners(values) != saved[name]):
                raise ValueError("its solution jumps where this problem has no interface")
        return saved

    def _bounds(self) -> list[Bounds | None]:
        system = self._steps.solver.system
        return [m.bounds for m in system.problems] + [m.bounds for m in system.tanks]

    def _warm_start(self, k: int, saved: Arrays) -> WarmStart:
        u0: Floats | None = saved["cells/constant"][0] if "cells/constant" in saved else None
        values = saved["vertices/u"], saved.get("vertices/force")
        levels = tuple(
            TimeLevel(saved[key], saved.get(f"cells/slope{j}"), saved.get(f"cells/nodal{j}"))
            for j in range(2)
            if (key := f"cells/level{j}") in saved
        )
        (a, b), (low, high) = saved["interval"].tolist(), saved["span"].tolist()
        # Bounds that were given, or may have been, are nothing to derive new ones from.
        field = self._steps.solver.fields.get(k)
        derived = saved["derived"].repeat(2) if "derived" in saved else np.isfinite([a, b])
        spanned = field.hull((low, high), -1) if field else (a, b)
        a, b = np.where(derived | (not levels), (a, b), spanned).tolist()

        def stored(key: str) -> DataRange:
            ends = zip(("low", "high"), saved.get(key, saved["span"]).tolist(), strict=True)
            return DataRange(*(saved.get(f"vertices/{key}_{end}", value) for end, value in ends))

        start = WarmStart(*values, u0, (a, b), bool(saved["lumped"][0]), time_levels=levels)
        return replace(start, span=stored("span"), data_range=stored("reach"))

    def _check(self, whole: Arrays) -> list[str]:
        """Refuse what is not for this stepper, and return where each unknown is in the file."""
        names = (key for key in whole if key.endswith("/name"))
        stored = {whole[n][0].decode(errors="surrogatepass"): n.removesuffix("name") for n in names}
        if sorted(stored) != sorted(self._names):
            raise ValueError(
                f"it has the unknowns {list(stored)}, but the stepper has {self._names}"
            )
        places = [stored[name] for name in self._names]
        needed = [*_NUMBERS, "gaps", "mesh/points", "mesh/cells", "mesh/radial"]
        for at, kind in zip(places, self._kinds, strict=True):
            needed += [at + key for key in (*_OF_EACH, f"{self._nodes}/u")]
            either = {f"{at}vertices/u", f"{at}cells/p1/u"} & whole.keys()
            if either and f"{at}{self._nodes}/u" not in either:
                raise ValueError("only one of it and the stepper has interfaces or cells")
            if (theirs := whole.get(f"{at}kind", [kind.encode()])[0].decode()) != kind:
                raise ValueError(
                    f"one unknown is of the kind {theirs!r} in it, but {kind!r} in the stepper"
                )
            count = len(whole.get("gaps", ()))
            needed += [f"{at}cells/level0"] * (kind not in ("steady", "constraint"))
            needed += [f"{at}value"] * (kind in ("constraint", "tank with a storage"))
            needed += [f"{at}{self._nodes}/recent{j}" for j in range(count + bool(count))]
        if missing := [key for key in needed if key not in whole]:
            raise ValueError(f"it lacks {missing[0]!r}")
        self._check_mesh(whole)
        for at, bounds in zip(places, self._bounds(), strict=True):
            if bounds is not None and f"{at}cells/constant" not in whole:
                u = whole[f"{at}{self._nodes}/u"]
                u = u[u != 0] if self._grids[0].cut is not None else u  # It may be absent there.
                check_within("its solution", u.min(initial=np.inf), u.max(initial=-np.inf), bounds)
        return places

    def _check_mesh(self, whole: Arrays) -> None:
        points, cells, ours = whole["mesh/points"], whole["mesh/cells"], self._order
        if (points.shape, cells.shape) != (ours.points.shape, ours.cells.shape):
            raise ValueError(
                f"it is for another mesh, of {len(cells)} cells and {len(points)} vertices in "
                f"{points.shape[-1]}D; this one has {len(ours.cells)} and {len(ours.points)}"
            )
        slack = 1e-12 * np.ptp(points, axis=0) + 4e-16 * np.abs(points).max(axis=0)
        if (cells != ours.cells).any() or (np.abs(points - ours.points) > slack).any():
            raise ValueError(
                "it is for another mesh of the same size, or one that is numbered otherwise"
            )
        if whole["mesh/radial"][0] != self._grid.radial:
            raise ValueError("it is for other coordinates")
        for name, values in whole.items():
            rows = len(points) if "/vertices/" in name else len(cells) * ("/cells/" in name)
            if rows and (len(values) != rows or not np.isfinite(values).all()):
                raise ValueError(f"its {name!r} does not fit its mesh, or is not finite")


def _present(grid: Grid) -> Floats:
    return 1.0 * np.broadcast_to(grid.present_cells, (1, grid.cells.local))


def _check_cells(grid: Grid, saved: Arrays) -> None:
    """A file without `present` shows other cells only by what it holds beyond ours."""
    ours, theirs = _present(grid), saved.get("cells/present")
    differ = (ours == 0) & (saved.get("cells/p1/u", 0) != 0) if theirs is None else ours != theirs
    if anywhere(grid.comm, differ):
        raise ValueError("one of its unknowns lives on other cells than in this problem")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    prefix = f"Cannot load the checkpoint '{os.fspath(path)}'"
    try:
        yield
    except FileNotFoundError:
        raise MissingFileError(f"{prefix}: it does not exist.") from None
    except (ValueError, OSError) as error:
        raise ValueError(f"{prefix}: {error}.") from error
