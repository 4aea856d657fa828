"""Five papers on mutualism, regenerated with bifkit's public interface."""

NAMES = ("song2025", "moore2018", "lakkies", "osuna2025", "diaz_marin")
