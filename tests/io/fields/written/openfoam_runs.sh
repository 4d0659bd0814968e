#!/usr/bin/env bash
# Has OpenFOAM v1912 write openfoam.tar.gz: a lid-driven cavity of 6 x 4 cells, solved on two processors.
# `whole` is reconstructed, `decomposed` is not, and `collated` has the collated file format.
set -euo pipefail
archive=$PWD/openfoam.tar.gz
cd "$(mktemp -d)"
mkdir -p decomposed/{0,constant,system}
write() { echo "FoamFile { version 2.0; format ascii; class $2; object ${1##*/}; } $3" >"decomposed/$1"; }

write system/blockMeshDict dictionary "
vertices ((0 0 0) (.6 0 0) (.6 .4 0) (0 .4 0) (0 0 .1) (.6 0 .1) (.6 .4 .1) (0 .4 .1));
blocks (hex (0 1 2 3 4 5 6 7) (6 4 1) simpleGrading (1 1 1));
boundary (lid { type wall; faces ((3 7 6 2)); } walls { type wall; faces ((0 4 7 3) (2 6 5 1) (1 5 4 0)); });"
write system/controlDict dictionary "startFrom startTime; startTime 0; stopAt endTime; endTime 0.2; deltaT 0.05;
writeControl timeStep; writeInterval 1; writeFormat ascii; writePrecision 8;"
write system/decomposeParDict dictionary "numberOfSubdomains 2; method simple; coeffs { n (2 1 1); }"
write system/fvSchemes dictionary "ddtSchemes { default Euler; } gradSchemes { default Gauss linear; }
divSchemes { default Gauss linear; } laplacianSchemes { default Gauss linear orthogonal; }
interpolationSchemes { default linear; } snGradSchemes { default orthogonal; }"
write system/fvSolution dictionary 'solvers { "p.*" { solver PCG; preconditioner DIC; tolerance 1e-9; }
U { solver smoothSolver; smoother symGaussSeidel; tolerance 1e-9; } } PISO { nCorrectors 2; pRefCell 0; pRefValue 0; }'
write constant/transportProperties dictionary "nu 0.01;"
write 0/U volVectorField "dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0); boundaryField {
lid { type fixedValue; value uniform (1 0 0); } walls { type noSlip; } defaultFaces { type empty; } }"
write 0/p volScalarField "dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; boundaryField {
lid { type zeroGradient; } walls { type zeroGradient; } defaultFaces { type empty; } }"

blockMesh -case decomposed
cp -r decomposed collated
for run in "decomposed uncollated" "collated collated"; do
    read -r case handler <<<"$run"
    decomposePar -case "$case" -fileHandler "$handler"
    mpirun --oversubscribe -n 2 icoFoam -parallel -case "$case" -fileHandler "$handler"
done
cp -r decomposed whole
reconstructPar -case whole
rm -r whole/processor*
# Collated files name the folder that they were written in.
find collated -type f -exec sed -i "0,/location /{s,$PWD/collated/,,}" {} +
tar --owner=0 --group=0 -czf "$archive" whole decomposed collated
