"""The exact spline of one predictor, in linear time."""
