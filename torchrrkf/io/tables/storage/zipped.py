"""A zip archive. Several other formats are one inside, and are refused by their own names."""

import io
import re
import zipfile
from collections.abc import Iterator

from torchrrkf.io.formats import damage_reported
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.tables.storage.format import StorageFormat, Stored

# By the name of a file that each holds.
_OTHERS = {
    r"word/document\.xml": "a Word document",
    r"ppt/presentation\.xml": "a PowerPoint presentation",
    r"xl/workbook\.bin": "a binary Excel workbook (xlsb)",
    r"META-INF/manifest\.xml": "an OpenDocument file (ods)",
    r"Index/Document\.iwa": "an Apple Numbers file",
    r".*\.npy": "a set of NumPy arrays (npz)",
    r".*/data\.pkl": "a PyTorch file",
    r".*\.shp": "a zipped shapefile",
    r"doc\.kml": "KMZ",
}
_LITTER = re.compile(r".*/|__MACOSX/.*|(.*/)?\.[^/]*")  # folders, and hidden files


def _read(stored: Stored, form: TableFormat) -> Iterator[Stored]:
    for pattern, kind in _OTHERS.items():
        if any(re.fullmatch(pattern, name) for name in stored.members):
            raise ValueError(f"{stored.name} is {kind}: save the table as CSV, Parquet or xlsx")
    if any(name.endswith(("zarr.json", ".zgroup")) for name in stored.members):
        raise ValueError(f"{stored.name} is a zipped Zarr store: unpack it first")
    stored.require_room(sum(stored.members.values()))  # zipfile reads no more than is stated.
    with damage_reported(stored.name, "a zip archive"):
        archive = zipfile.ZipFile(stored.rewound())
    for name in stored.members:
        if not _LITTER.fullmatch(name):
            with damage_reported(stored.name, "a zip archive"), archive.open(name) as member:
                data = member.read(stored.members[name] + 1)
            yield Stored(f"{stored.name} ({name[-60:]!r} in it)", io.BytesIO(data))


FORMAT = StorageFormat(
    recognises=lambda stored: stored.kind == "a workbook or a zip archive", read=_read, generality=1
)
