"""Observations from files of any registered format, or from pandas, as one table."""
