"""A rule of one's own: the competition model of Hassell (1975).

ecosim run scenarios/own_rule.py --steps 60 --set growth=20
"""

import ecosim as es


class Hassell(es.PatchRule):
    """N' = growth N / (1 + crowding N)^shape."""

    growth: float = 5.0
    crowding: float = 0.01
    shape: float = 2.0

    def update(self, n):
        return self.growth * n / (1 + self.crowding * n) ** self.shape


def build(start=10, shape=4):
    return es.Ecosystem(
        populations=[es.Population("moth", initial=start)],
        rules=[Hassell("moth", shape=shape)],
    )
