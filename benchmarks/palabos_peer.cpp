// The cylinder wake in Palabos (D2Q9, single precision), from the state in start.bin:
//     wake SPEED DURATION plain|matched
// SPEED is the inflow in lattice units. "plain" is the usual, slightly compressible fluid with a zero-gradient outlet.
// "matched" is the incompressible form with a fixed pressure at the outlet, as our solver has. Both collide by
// regularised BGK, since the simple form blows up in this wake.
// Prints the time, drag and lift ten times in each D/U, until they blow up, and last the seconds that the steps took.
// Leaves the velocity after the first D/U in first.txt.
#include <cmath>
#include <fstream>
#include <string>
#include <vector>

#include "palabos2D.h"
#include "palabos2D.hh"

using namespace plb;
typedef float T;
#define LATTICE descriptors::D2Q9Descriptor

// The nodes are the corners of our cells, so that the edges of both domains coincide.
const plint NX = 1025, NY = 513, SPONGE = 32;
const T DIAMETER = (NY - 1) / 6.0, REYNOLDS = 800;
T speed;
std::vector<float> start(3 * NX * NY);  // u, v and p, each (y, x)

bool solid(plint x, plint y) { return std::hypot(x - DIAMETER, y - (NY - 1) / 2.0) <= DIAMETER / 2; }

struct Start {
    void operator()(plint x, plint y, T& density, Array<T, 2>& velocity) const {
        const float* node = &start[y * NX + x];
        const T scale = solid(x, y) ? 0 : speed;
        velocity = Array<T, 2>(scale * node[0], scale * node[NX * NY]);
        density = 1 + 3 * scale * scale * node[2 * NX * NY];
    }
};

struct Cylinder : DomainFunctional2D {
    bool operator()(plint x, plint y) const { return solid(x, y); }
    Cylinder* clone() const { return new Cylinder(*this); }
};

// The momentum that has just streamed into the body, and is about to bounce back.
Array<double, 2> force(MultiBlockLattice2D<T, LATTICE>& lattice) {
    Array<double, 2> sum(0, 0);
    for (plint id : lattice.getLocalInfo().getBlocks()) {
        BlockLattice2D<T, LATTICE>& block = lattice.getComponent(id);
        const Box2D own = lattice.getMultiBlockManagement().getBulk(id);
        const Dot2D corner = block.getLocation();
        for (plint x = own.x0; x <= std::min<plint>(own.x1, 2 * DIAMETER); ++x)
            for (plint y = own.y0; y <= own.y1; ++y)
                for (int i = 1; i < 9 && solid(x, y); ++i)
                    for (int axis : {0, 1})
                        sum[axis] += 2 * block.get(x - corner.x, y - corner.y)[i] * LATTICE<T>::c[i][axis];
    }
    for (int axis : {0, 1}) global::mpi().reduceAndBcast(sum[axis], MPI_SUM);
    return sum;
}

int main(int argc, char* argv[]) {
    plbInit(&argc, &argv);
    speed = std::stof(argv[1]);
    const bool matched = std::string(argv[3]) == "matched";
    std::ifstream("start.bin", std::ios::binary).read((char*)start.data(), start.size() * sizeof(float));

    const auto fluid = [matched](T reynolds) -> Dynamics<T, LATTICE>* {
        const T omega = 1 / (3 * speed * DIAMETER / reynolds + 0.5);
        if (matched) return new IncRegularizedBGKdynamics<T, LATTICE>(omega);
        return new RegularizedBGKdynamics<T, LATTICE>(omega);
    };
    MultiBlockLattice2D<T, LATTICE> lattice(NX, NY, fluid(REYNOLDS));
    // Vortices are damped just before the outlet, which would reflect them as sound.
    for (plint k = 1; k <= SPONGE; ++k) {
        const plint x = NX - 1 - SPONGE + k;
        defineDynamics(lattice, Box2D(x, x, 0, NY - 1), fluid(REYNOLDS / (1 + 20.0 * k * k / (SPONGE * SPONGE))));
    }
    OnLatticeBoundaryCondition2D<T, LATTICE>* edges = createLocalBoundaryCondition2D<T, LATTICE>();
    const Box2D inlet(0, 0, 0, NY - 1), outlet(NX - 1, NX - 1, 1, NY - 2);
    edges->setVelocityConditionOnBlockBoundaries(lattice, inlet);
    edges->setVelocityConditionOnBlockBoundaries(lattice, Box2D(1, NX - 1, 0, 0), boundary::freeslip);
    edges->setVelocityConditionOnBlockBoundaries(lattice, Box2D(1, NX - 1, NY - 1, NY - 1), boundary::freeslip);
    if (matched) edges->setPressureConditionOnBlockBoundaries(lattice, outlet);
    else edges->setVelocityConditionOnBlockBoundaries(lattice, outlet, boundary::outflow);
    setBoundaryVelocity(lattice, lattice.getBoundingBox(), Array<T, 2>(speed, 0));
    setBoundaryDensity(lattice, outlet, (T)1);
    initializeAtEquilibrium(lattice, lattice.getBoundingBox(), Start());
    defineDynamics(lattice, lattice.getBoundingBox(), new Cylinder, new BounceBack<T, LATTICE>(1));
    lattice.toggleInternalStatistics(false);
    lattice.initialize();

    plint step = 0;
    for (plint tenth = 1; tenth <= 10 * std::stol(argv[2]); ++tenth) {
        global::timer("steps").start();
        for (; step < std::lround(tenth * DIAMETER / speed / 10); ++step) lattice.collideAndStream();
        global::timer("steps").stop();
        const Array<double, 2> found = force(lattice) * (2.0 / (speed * speed * DIAMETER));
        pcout << step * speed / DIAMETER << " " << found[0] << " " << found[1] << std::endl;
        if (!std::isfinite(found[0])) break;
        if (tenth == 10) {
            plb_ofstream first("first.txt");
            first << *computeVelocity(lattice);
        }
    }
    pcout << global::timer("steps").getTime() << std::endl;
    delete edges;
}
