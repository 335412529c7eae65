"""General constraints: primal-dual steps, the method of multipliers, and one test for both."""
