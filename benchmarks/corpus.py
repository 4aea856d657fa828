"""What the checks of other people's model files share."""

import re
from collections import Counter

import bifkit as bk


def outcome_of(error: bk.BifkitError) -> tuple[str, str]:
    """A file is refused for a named feature, or else has failed to load."""
    feature = re.search(r"\.\w+(?:, line \d+)?: (.*?)(?: \(.*)? is not supported", str(error))
    return (f"refused: {feature[1]}", "") if feature else ("FAILED to load", str(error))


def report(counts: Counter[str]) -> int:
    """Print how often each outcome came, and give the exit status."""
    print(f"\n{counts.total()} files")
    for outcome, count in counts.most_common():
        print(f"{count:5} {outcome}")
    return int(any(outcome.startswith("FAILED") for outcome in counts))
