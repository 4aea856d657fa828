"""SBML files, read with libSBML into the arguments of a text model."""
