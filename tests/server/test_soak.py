from benchmarks.soak import ROUNDS, soak


def test_a_short_soak_loses_no_message(daemon):
    """`soak` exits on a wrong answer or count. Each round is long enough to make a unary call."""
    assert len(soak(daemon, 30 * ROUNDS)) == ROUNDS
