"""Sensors that are exact, or so precise beside the forecast that round-off matters."""
