"""The numbers of the search for suspect points. Sizes are in standard deviations, and scores in
their squares."""

from __future__ import annotations

from .._ops.series.inputs import Settings

_MOST_LAGS = 30  # covers a daily season of hours, and two yearly seasons of months
_POINTS_PER_LAG = 8  # with fewer, the criterion starts to favour orders that interpolate
_YEAR, _CYCLES = 12, 5  # from five cycles of a season, its lags are tried all the same


def settings_for(n: int, order: int | None = None) -> Settings:
    """For series of ``n`` points. The caller's ``order`` may be the length of a season."""
    seasons = [lags for lags in (_YEAR, order or 1) if n >= _CYCLES * lags]
    return Settings(
        lags=max(1, min(n // _POINTS_PER_LAG, _MOST_LAGS), *seasons),
        rows_per_lag=4,  # the least, where gaps and outliers have taken many rows
        # The first guess.
        median_reach=3,  # the running median withstands three wrong readings in seven
        gross=4.5,  # times a point's smaller step, which is about 4 deviations of white noise
        # The local scale.
        winsor=1.5,  # the scale then withstands nearly half of the errors being huge
        winsorised_mean=0.739,  # of a standard Gaussian's size
        wide_range=1000.0,  # times the overall scale, or under it; growth spans as much
        close_range=5.0,  # the same for the local scale
        reach=10,  # points on either side that show the local scale
        shrinkage=11.3,  # chi-squared that its three predictors reach by chance once in 100
        # Seasons.
        notable=2.0,
        notable_chance=0.023,  # a Gaussian's tail beyond that
        fewest_cycles=4,  # three outliers can be evenly spaced by chance
        longest_period=2048,  # a week in steps of five minutes; the cost grows with it
        divisor_share=0.45,  # of the best agreement; gaps can take about half of a lag's pairs
        season_margin=5.0,  # nats, past the log of the number of periods and phases
        seasonal_range=3.0,  # times its phase's usual size, beyond which an error is not season
        # Events.
        clear=6.0,  # a nearer suspect counts towards the scale, which else shrinks with every one
        near=2,  # events this close compete to explain the same errors
        margin=6.0,  # by which a shock or a shift must outscore a wrong reading
        shortest_shift=3,  # points at either end; fewer have not lasted
        shift_share=0.9,  # of its score that counts; in a random walk a shock is the same event
        longest_run=40,  # points; a level that is held for longer is the series' own
        longest_ragged=6,  # points in a run whose offsets differ; more are a burst of noise
        run_price=2.0,  # for each point, as in Akaike's criterion
        # When to stop.
        tolerance=0.3,  # of the filled-in values
        most_steps=500,
        settled=0.05,  # score for each point; suspects that come or go within it end the search
        open_rounds=12,  # afterwards suspects are only released, which rules out a cycle
        most_rounds=50,
    )
