"""The jackknife and two-way clusters, from the command line."""

FIT = "fit 'lwage ~ educ' mroz.csv --model tobit --left=-inf"


def test_the_jackknife_and_two_ways(run, mroz):
    jackknife = run(f"{FIT} --cov-type jackknife --cluster age --reps 9")
    assert "jackknife, 31 clusters of age" in jackknife.out
    assert "P>|t|" in jackknife.out
    assert "--reps has no effect" in jackknife.err
    count = mroz.dropna(subset="lwage")["exper"].nunique()
    assert f"of Age and {count} clusters of exper" in run(f"{FIT} --cluster 'Age + exper'").out
    assert "clusters of age^city" in run(f"{FIT} --cluster age^city").out
