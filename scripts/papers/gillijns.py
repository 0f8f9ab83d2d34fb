"""Gillijns, Bernstein and De Moor (2006): the reduced-rank transform square-root filter."""

from papers.report import Report


def reproduce(report: Report) -> None:
    report.mhd("mhd_transform")
