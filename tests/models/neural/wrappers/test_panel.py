"""A module that sees many populations over the same years."""

import torch

from tests.models.neural.wrappers import leader


def test_only_a_panel_finds_the_country_that_leads():
    data = leader.leader_data(200)
    past, follower = data.select(years=(data.years[0], 1979)), data.populations.index(leader.FOLLOWER)
    together, alone = leader.fit_leader(past), leader.fit_leader(past, together=False)

    def error(fitted):
        """Over the years that the leader has already shown, as a share of the error of a random walk."""
        errors, changes = [], []
        for origin in range(1979, 2015, leader.LAG):
            forecast = fitted.forecast(leader.LAG, data=data.select(years=(origin - 20, origin)))
            truth = data.select(years=(origin, origin + leader.LAG)).log_rates[follower]
            errors.append(forecast.rate[follower].log() - truth[:, 1:])
            changes.append(truth[:, 1:] - truth[:, :1])
        return float(torch.stack(errors).norm() / torch.stack(changes).norm())

    assert error(together) < 0.2
    assert error(alone) > 0.9
    weights = together.member(0).weights[follower].detach().clone()
    assert abs(weights[data.populations.index(leader.LEADER), -leader.LAG] - 1) < 0.1
    assert (weights.abs() > 0.1).sum() == 1
