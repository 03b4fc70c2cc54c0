"""From the errors of several models to a leaderboard."""
