// One D/U of the cylinder wake in Palabos (D2Q9, BGK, single precision), from the state in start.bin.
// Prints the seconds that the steps took, and leaves the velocity in end.txt.
#include <cmath>
#include <fstream>
#include <vector>

#include "palabos2D.h"
#include "palabos2D.hh"

using namespace plb;
typedef float T;
#define LATTICE descriptors::D2Q9Descriptor

const plint NX = 1024, NY = 512;
const T SPEED = 0.1, DIAMETER = NY / 6.0, REYNOLDS = 800;
std::vector<float> start(3 * NX * NY);  // u, v and p, each (y, x)

struct Start {
    void operator()(plint x, plint y, T& density, Array<T, 2>& velocity) const {
        const float* cell = &start[y * NX + x];
        velocity = Array<T, 2>(SPEED * cell[0], SPEED * cell[NX * NY]);
        density = 1 + 3 * SPEED * SPEED * cell[2 * NX * NY];
    }
};

struct Cylinder : DomainFunctional2D {
    bool operator()(plint x, plint y) const { return std::hypot(x + 0.5 - DIAMETER, y + 0.5 - NY / 2) <= DIAMETER / 2; }
    Cylinder* clone() const { return new Cylinder(*this); }
};

int main(int argc, char* argv[]) {
    plbInit(&argc, &argv);
    std::ifstream("start.bin", std::ios::binary).read((char*)start.data(), start.size() * sizeof(float));

    const T omega = 1 / (3 * SPEED * DIAMETER / REYNOLDS + 0.5);
    MultiBlockLattice2D<T, LATTICE> lattice(NX, NY, new BGKdynamics<T, LATTICE>(omega));
    OnLatticeBoundaryCondition2D<T, LATTICE>* edges = createLocalBoundaryCondition2D<T, LATTICE>();
    const Box2D inlet(0, 0, 0, NY - 1), outlet(NX - 1, NX - 1, 1, NY - 2);
    edges->setVelocityConditionOnBlockBoundaries(lattice, inlet);
    edges->setVelocityConditionOnBlockBoundaries(lattice, Box2D(1, NX - 1, 0, 0), boundary::freeslip);
    edges->setVelocityConditionOnBlockBoundaries(lattice, Box2D(1, NX - 1, NY - 1, NY - 1), boundary::freeslip);
    edges->setVelocityConditionOnBlockBoundaries(lattice, outlet, boundary::outflow);
    setBoundaryVelocity(lattice, lattice.getBoundingBox(), Array<T, 2>(SPEED, 0));
    initializeAtEquilibrium(lattice, lattice.getBoundingBox(), Start());
    defineDynamics(lattice, lattice.getBoundingBox(), new Cylinder, new BounceBack<T, LATTICE>(1));
    lattice.toggleInternalStatistics(false);
    lattice.initialize();

    global::timer("steps").start();
    for (plint step = 0; step < std::lround(DIAMETER / SPEED); ++step) lattice.collideAndStream();
    pcout << global::timer("steps").stop() << " " << SPEED << std::endl;

    plb_ofstream end("end.txt");
    end << *computeVelocity(lattice);
    delete edges;
}
