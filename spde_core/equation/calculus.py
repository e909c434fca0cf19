"""Itô's and Stratonovich's reading of the noise. `noise/derivatives.py` converts between them."""

ITO, STRATONOVICH = "ito", "stratonovich"
NAMES = {ITO: "Itô", STRATONOVICH: "Stratonovich"}
