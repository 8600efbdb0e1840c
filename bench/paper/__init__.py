"""The tables and figures of Allerbo and Jörnsten. Run it as python -m bench.paper."""
