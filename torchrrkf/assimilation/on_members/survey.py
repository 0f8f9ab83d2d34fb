"""Read every member once, refuse those that do not belong, and find what differs between them."""

import hashlib
import math
import statistics
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from torchrrkf.assimilation.on_members.catalogue import Catalogue
from torchrrkf.assimilation.on_members.ensemble import Member, MemberFiles, MemberGroup
from torchrrkf.assimilation.on_members.fields import (
    Field,
    read_coordinate,
    record_of,
    require_field,
)
from torchrrkf.assimilation.on_members.options import Options
from torchrrkf.grids import cf
from torchrrkf.io.calendars import format_dates
from torchrrkf.io.names import listed
from torchrrkf.io.netcdf.times import decode_time
from torchrrkf.io.stores.base import Index, Variable
from torchrrkf.io.stores.blocks import Box
from torchrrkf.io.stores.opening import read_values
from torchrrkf.warnings import DataWarning, warn

_BLOWN_UP = 100
_HUGE = 0.999e15
_NINES = [float(kind(n)) for n in (999, 999.9, 9999, 9999.9, 99999) for kind in (float, np.float32)]
_AT_ONCE = 2**17  # values that are decoded together


class _Print(NamedTuple):
    """The fingerprint of one variable in one member."""

    values: bytes
    single: bytes  # of the values in single precision, unless it is a field
    gaps: bytes
    largest: float  # in size
    absent: int  # chunks of a field that are not stored, and yet read as values


class _Marks(NamedTuple):
    """The likely marks for missing in one field of one member, which its file does not declare."""

    cells: bytes  # a digest
    count: int  # type: ignore[assignment]
    example: float
    others: float  # the largest size among the other values


class _Printer:
    """Takes a fingerprint block by block."""

    def __init__(self, item: Variable, single: bool) -> None:
        self.item, self.single, self.largest = item, single, 0.0
        self.digests = [hashlib.sha256() for _ in range(3)]
        self.marks, self._seen = _Marks(b"", 0, 0.0, 0.0), 0

    def add(self, numbers: np.ndarray) -> None:
        flat, (whole, single, missing) = numbers.ravel(), self.digests
        for start in range(0, len(flat), _AT_ONCE):
            values = self.item.decoded(flat[start : start + _AT_ONCE])
            gaps = np.isnan(values)
            values[gaps] = 0
            values += 0.0  # without a sign on zero
            whole.update(values.data)
            missing.update(np.packbits(gaps).data)
            if self.single:
                with np.errstate(over="ignore"):
                    single.update(values.astype("f4").data)
            size = max(float(values.max()), -float(values.min()))
            self.largest = max(self.largest, size)
            self._add_marks(values, size)

    def _add_marks(self, values: np.ndarray, size: float) -> None:
        cells, count, example, others = self.marks
        if size >= _HUGE or size in _NINES:
            marked = (np.abs(values) >= _HUGE) | np.isin(np.abs(values), _NINES)
            at, size = np.flatnonzero(marked), float(np.abs(values[~marked]).max(initial=0))
            cells = hashlib.sha256(cells + (self._seen + at).tobytes()).digest()
            count, example = count + len(at), float(values[at[0]])
        self.marks = _Marks(cells, count, example, max(others, size))
        self._seen += len(values)

    def result(self, absent: int) -> _Print:
        whole, single, gaps = (digest.digest() for digest in self.digests)
        return _Print(whole + gaps, single, gaps, self.largest, absent)


class Survey:
    """`varying` names the fields that differ between members, and `chosen` those to update."""

    def __init__(
        self,
        ensemble: MemberFiles,
        catalogue: Catalogue,
        fields: Mapping[str, Field],
        options: Options,
    ) -> None:
        self.ensemble, self.members = ensemble, ensemble.members
        self.fields, self._held = fields, catalogue.held
        only, skip = (
            [require_field(name, fields, f"--{option}") for name in getattr(options, option)]
            for option in ("only", "skip")
        )
        wanted = [name for name in fields if name in (only or fields) and name not in skip]
        self._indices = {
            path: record_of(item, catalogue.times(item), options.record)
            for path, item in self._held.items()
        }
        # All members are cut as the first is, so that equal values give equal fingerprints.
        self._blocks = {
            path: ensemble.blocks(item, self._indices[path]) for path, item in self._held.items()
        }
        self._found: list[tuple[dict[str, _Print], dict[str, _Marks]]] = [({}, {})] * len(ensemble)
        ensemble.fill(self._found, self._take_prints, "checking members")
        self.prints = [prints for prints, _ in self._found]

        differing = [
            path for path in self._held if len({own[path].values for own in self.prints}) > 1
        ]
        self.varying = [name for name in fields if name in differing]
        self.chosen = [name for name in wanted if name in differing]
        self._check_coordinates(options.record)
        if not self.chosen:
            raise ValueError(
                f"there is nothing to update: the members do not differ in {listed(wanted)}"
            )
        for name in self.chosen:
            self.check(name)
        if same := [name for name in only if name not in differing]:
            warn(f"not updated, as all members agree on them: {listed(same)}", DataWarning)
        self._notice(differing, catalogue)

    def _compared(self, pair: Sequence[Member], path: str) -> Iterator[tuple[Box, Any, Any]]:
        """Each block of a variable, and its values in two members."""
        for box in self._blocks[path]:
            index: dict[str, Any] = {**self._indices[path], **box}
            one, other = (
                read_values(self.ensemble.held[own.path][path], index | own.index) for own in pair
            )
            yield box, one, other

    def _take_prints(self, part: MemberGroup) -> None:
        held = self.ensemble.held[part.path]
        printers = {
            path: [_Printer(held[path], path not in self.fields) for _ in part.numbers]
            for path in self._held
        }
        wanted: list[tuple[str, Index]] = [
            (path, {**self._indices[path], **box})
            for path, blocks in self._blocks.items()
            for box in blocks
        ]
        for (path, _), block in zip(wanted, self.ensemble.read(part, wanted), strict=True):
            for printer, numbers in zip(printers[path], block, strict=True):
                printer.add(numbers)
        absent = self.ensemble.lacks(part, {name: self._indices[name] for name in self.fields})
        for k, number in enumerate(part.numbers):
            self._found[number] = (
                {path: own[k].result(absent[k].get(path, 0)) for path, own in printers.items()},
                {name: printers[name][k].marks for name in self.fields},
            )

    def _check_coordinates(self, record: int | None) -> None:
        used = {
            item: field.dims
            for field in self.fields.values()
            for item in field.coordinates
            if item.path in self._held
        }
        for item, dims in used.items():
            path, namesake = item.path, self._held[item.path]
            if pair := _odd_one(self.members, [own[path].single for own in self.prints]):
                blocks = self._compared(pair, path)
                most = max(np.nanmax(np.abs(odd - usual), initial=0) for _, odd, usual in blocks)
                raise ValueError(
                    f"{pair[0]} lies on another grid than {pair[1]}: its {path!r} differs, by up "
                    f"to {most:.3g}"
                )
            if namesake is not item:
                given, held = (read_coordinate(own, dims, record) for own in (item, namesake))
                if given.shape == held.shape and (abs(given - held) > 1e-6 * abs(given)).any():
                    warn(
                        f"the {path!r} of {item.file} is used, and differs from the members' own "
                        f"by up to {np.nanmax(abs(given - held)):.3g}",
                        DataWarning,
                    )

    def check(self, name: str) -> None:
        """Refuse a field that some member has not, as a finite number, where the others have."""
        field = self.fields[name]
        field.require_record()
        sharing = Counter(member.path for member in self.members)
        for member, own in zip(self.members, self.prints, strict=True):
            if own[name].largest == math.inf:
                raise ValueError(f"{member}: {name!r} holds an infinite value")
            apart = member.index.keys() <= field.variable.sizes.keys() or sharing[member.path] == 1
            if name in self.chosen and not apart:
                raise ValueError(
                    f"{member.path}: its members share one {name!r}, which differs between files. "
                    f"Leave it as it is with --skip {name}"
                )
        if pair := _odd_one(self.members, [own[name].gaps for own in self.prints]):
            lacks, count, first = self._stray_cells(pair, name)
            gap = "NaN, a fill value or a value outside its valid range"
            raise ValueError(
                f"{pair[0]}: {name!r} holds {gap if lacks else 'a value'} in {count:,} of "
                f"its cells where {pair[1]} has {'a value' if lacks else 'none'}, first at index "
                f"{first}. The member has blown up, or has another mask. Leave it out, or leave "
                f"the field as it is with --skip {name}"
            )
        self._check_marks(name)

    def _check_marks(self, name: str) -> None:
        """A mark in the same cells of all members has no spread, and so does no harm."""
        marks = [own[name] for _, own in self._found]
        if len({own.cells for own in marks}) == 1:
            return
        counts, others = [own.count for own in marks], max(own.others for own in marks)
        mark = marks[counts.index(max(counts))].example
        if abs(mark) > others * (1e4 if abs(mark) >= _HUGE else 3) > 0:
            odd = [m for m, count in zip(self.members, counts, strict=True) if count > min(counts)]
            raise ValueError(
                f"{', '.join(map(str, (odd or self.members)[:6]))}: {name!r} holds {mark:.7g} in "
                f"cells where another member has values, of up to {others:.3g} in size. That looks "
                "like a mark for missing which the file does not declare. Leave such members out, "
                f"or leave the field as it is with --skip {name}"
            )

    def date(self) -> np.ndarray | None:
        """That of the first member, as an array of one, if it states any."""
        dated = [item for item in self._held.values() if cf.signs(item, "time").units]
        timed = [own for own in dated if own.attrs.get("standard_name", "time") == "time"]
        for item in sorted(timed, key=lambda own: cf.signs(own, "time"), reverse=True):
            if all(item.sizes.values()):
                value = read_values(item, dict.fromkeys(item.sizes, 0) | self._indices[item.path])
                with suppress(ValueError):
                    return decode_time(xr.DataArray(value, attrs=item.attrs), None)
        return None

    def _stray_cells(self, pair: Sequence[Member], name: str) -> tuple[bool, int, str]:
        """Whether the first lacks values or else has too many, how many, and where one is."""
        counts, firsts = Counter[bool](), dict[bool, str]()
        for box, odd, usual in self._compared(pair, name):
            for lacks in (True, False):
                wrong = (np.isnan(odd) == lacks) & (np.isnan(usual) != lacks)
                counts[lacks] += int(wrong.sum())
                if wrong.any() and lacks not in firsts:
                    at = zip(
                        box.items(), np.unravel_index(wrong.argmax(), wrong.shape), strict=True
                    )
                    firsts[lacks] = ", ".join(f"{dim} {span.start + i}" for (dim, span), i in at)
        lacks = counts[True] > 0
        return lacks, counts[lacks], firsts[lacks]

    def _times(self, path: str) -> list[Hashable]:
        """What tells the members' times apart, also where each counts from a date of its own."""
        items = [self.ensemble.held[member.path][path] for member in self.members]
        if len({item.units for item in items}) == 1 or 0 in items[0].sizes.values():
            return [own[path].values for own in self.prints]
        first = dict.fromkeys(items[0].sizes, 0) | self._indices[path]
        return [
            _date(float(read_values(item, first | member.index)), item)
            for item, member in zip(items, self.members, strict=True)
        ]

    def _notice(self, differing: list[str], catalogue: Catalogue) -> None:
        lost = []
        for path, item in self._held.items():
            if path in self.fields or item.name in catalogue.member_axes:
                continue
            if " since " in item.units or item.name in catalogue.times(item):
                if pair := _odd_one(self.members, self._times(path)):
                    warn(
                        "{} is at another time than {}: its {!r} differs".format(*pair, path),
                        DataWarning,
                    )
            elif item.is_real and path in differing:
                lost.append(path)
        if lost:
            warn(
                "these differ between members, but have no coordinates on the grid, and are copied "
                f"as they are: {listed(lost)}",
                DataWarning,
            )
        for name in self.varying:
            absent = [own[name].absent for own in self.prints]
            if max(absent) > min(absent):
                warn(
                    f"{self.members[absent.index(max(absent))]} lacks {max(absent):,} of the "
                    f"chunks of {name!r}, and another member {min(absent):,}. They are read as "
                    "stored zeros, which is wrong if the store was not written or copied whole",
                    DataWarning,
                )
        for name in self.chosen:
            sizes = [own[name].largest for own in self.prints]
            if max(sizes) > _BLOWN_UP * (usual := statistics.median_low(sizes)) > 0:
                warn(
                    f"{self.members[sizes.index(max(sizes))]} may have blown up: its {name!r} "
                    f"reaches {max(sizes):.3g} in size, and that of a usual member {usual:.3g}",
                    DataWarning,
                )
        first: dict[tuple[bytes, ...], Member] = {}
        for member, own in zip(self.members, self.prints, strict=True):
            twin = first.setdefault(tuple(own[name].values for name in self.chosen), member)
            if twin is not member:
                warn(
                    f"{member} holds the same fields as {twin}, so that member counts twice",
                    DataWarning,
                )


def check_contents(held: Mapping[Path, Mapping[str, Variable]], member_axes: set[str]) -> None:
    """Refuse a file whose variables, axes or units are not those of the others."""
    paths = list(held)

    def shape(item: Variable | None) -> str:
        if item is None:
            return "absent"
        axes = (dim if dim in member_axes else f"{dim} {n}" for dim, n in item.sizes.items())
        # Each member may count its time from another date.
        units = "" if " since " in item.units else item.units
        return f"({', '.join(axes)})" + f" in {units}" * bool(units)

    for name in dict.fromkeys(name for own in held.values() for name in own):
        if pair := _odd_one(paths, [shape(held[path].get(name)) for path in paths]):
            odd, usual = (shape(held[path].get(name)) for path in pair)
            raise ValueError(
                f"{pair[0]} lies on another grid, or holds other variables, than {pair[1]}: its "
                f"{name!r} is {odd}, and there it is {usual}"
            )


def _date(time: float, item: Variable) -> str:
    try:
        return format_dates(decode_time(xr.DataArray([time], attrs=item.attrs), None))[0]
    except ValueError:  # no value, or no unit of time
        return f"{time} {item.units}"


def _odd_one(items: Sequence[Any], keys: Sequence[Hashable]) -> tuple[Any, Any] | None:
    """The first item that is outvoted, and one of the majority."""
    usual = Counter(keys).most_common(1)[0][0]
    odd = [item for item, key in zip(items, keys, strict=True) if key != usual]
    return (odd[0], items[keys.index(usual)]) if odd else None
