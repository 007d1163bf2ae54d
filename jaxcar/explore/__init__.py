"""What comes before and beside a Bayesian fit: rates, smoothers, Moran's I, spatial regression and GWR."""
