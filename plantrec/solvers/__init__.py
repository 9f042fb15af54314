"""Private: Pyomo models as compiled equations, and the routes that minimise an estimator over them."""
