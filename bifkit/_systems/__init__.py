"""The defining systems, with their spectra and normal forms."""
