"""Ways of moving that ignore the map, as baselines."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.planning.baselines import lattice
from fieldfleet.planning.fleet_routes import Vehicle
from fieldfleet.planning.roads import Roads


def random_walk(vehicle: Vehicle, roads: Roads, allowed: Bools, rng: np.random.Generator) -> Floats:
    pixels, _ = roads.within(vehicle.place, max(vehicle.reach, 1.5 * roads.pixel_length))
    pixels = pixels[allowed[pixels]]
    if not len(pixels):
        return vehicle.place[None]
    return roads.toward(vehicle.place, int(rng.choice(pixels)), vehicle.reach)


class Lawnmower:
    """Each robot sweeps its own part of the area to and fro, in lanes one step's travel apart."""

    def __init__(self, vehicles: list[Vehicle], roads: Roads, allowed: Bools) -> None:
        self.names, self.roads = [each.name for each in vehicles], roads
        pixels = np.flatnonzero(allowed)
        points = roads.places(pixels)[:, ::-1] * roads.spacing[::-1]
        middles = points[lattice(points, min(len(vehicles), len(points)))]
        part = KDTree(middles).query(points)[1] if len(points) else pixels
        starts = np.array([each.place[::-1] for each in vehicles]) * roads.spacing[::-1]
        self.tours: dict[str, Ints] = {}
        for index, own in zip(*linear_sum_assignment(cdist(starts, middles)), strict=True):
            vehicle = vehicles[index]
            mine = pixels[(part == own) & (roads.region[pixels] == roads.region_at(vehicle.place))]
            if len(mine):
                tour = self._tour(mine, vehicle.reach)
                self.tours[vehicle.name] = np.roll(
                    tour, -roads.straight(vehicle.place, tour).argmin()
                )

    def _tour(self, pixels: Ints, reach: float) -> Ints:
        row = pixels // self.roads.grid.cols
        rows = np.unique(row)
        gap = int(np.clip(reach / self.roads.spacing[0], 1, max(len(rows) // 2, 1)))
        lanes = [pixels[row == each] for each in rows[gap // 2 :: gap]]
        ends = [lane[[0, -1]][:: -1 if index % 2 else 1] for index, lane in enumerate(lanes)]
        there = np.concatenate(ends)
        return np.append(there, there[-2:0:-1])

    def way(self, vehicle: Vehicle) -> Floats:
        if (tour := self.tours.get(vehicle.name)) is None:
            return vehicle.place[None]
        if self.roads.pixel(vehicle.place) == tour[0]:
            tour = self.tours[vehicle.name] = np.roll(tour, -1)
        return self.roads.toward(vehicle.place, int(tour[0]), vehicle.reach)
