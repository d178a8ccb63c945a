// A cylinder of diameter 1, with the far field 80 diameters away.
SetFactory("OpenCASCADE");
Rectangle(1) = {-80, -80, 0, 160, 160};
Disk(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

// Cells grow with the distance from the centre.
Field[1] = MathEval;
Field[1].F = "0.4 * sqrt(x^2 + y^2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeMax = 30;
Recombine Surface{3};

body() = Curve In BoundingBox{-1, -1, -1, 1, 1, 1};
far() = Curve{:};
far() -= body();
Physical Curve("body") = body();
Physical Curve("far") = far();
Physical Surface("gas") = {3};
