"""The benchmark harness reports a ratio only for answers that agree."""

import pytest

from benchmarks.harness import Job, Timing, agree, all_jobs, measure, misses, require


def job(peer):
    def compare(ours, peers):
        return {"difference": agree("values", ours, peers, 0.1)}

    return Job("job", lambda: Timing(2.0, [1.0, 2.0]), peer, compare, 4, {"ours": 1.5})


def test_the_ratio_is_the_peers_time_over_ours():
    report = measure(job(lambda ours: Timing(6.0, [1.0, 2.0625])))
    assert [report[key] for key in ("ours", "peer", "ratio", "difference")] == [2, 6, 3, 0.0625]
    assert misses(report) == ["ours above 1.5", "ratio below 4"]


def test_a_figure_below_its_floor_is_a_miss():
    timing = Timing(1.0, extras={"busy": 0.4, "full": 0.6})
    report = measure(Job("job", lambda: timing, floors={"busy": 0.5, "full": 0.5}))
    assert misses(report) == ["busy below 0.5"]


@pytest.mark.parametrize("answer", [[1.0, 2.5], [1.0], [1.0, float("nan")]])
def test_answers_that_differ_give_no_ratio(answer):
    report = measure(job(lambda ours: Timing(6.0, answer)))
    assert report["ratio"] is None and "values" in report["error"]


def test_a_missing_peer_is_skipped():
    report = measure(job(lambda ours: require("a_peer_that_is_not_installed")))
    assert (report["ours"], report["ratio"]) == (2, None)
    assert "not installed" in report["skipped"]


def test_every_module_offers_its_jobs():
    assert {"equilibria_vs_auto", "cycles_vs_auto", "delay_roots"} <= set(all_jobs("cpu"))
