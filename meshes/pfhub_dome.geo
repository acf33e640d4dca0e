// PFHub benchmark 6b: the rectangle [0, 50] x [0, 100], with a half disc on its right.
size = 3.5;

Point(1) = {0, 0, 0, size};
Point(2) = {50, 0, 0, size};
Point(3) = {100, 50, 0, size};
Point(4) = {50, 100, 0, size};
Point(5) = {0, 100, 0, size};
Point(6) = {50, 50, 0, size};
Line(1) = {1, 2};
Circle(2) = {2, 6, 3};
Circle(3) = {3, 6, 4};
Line(4) = {4, 5};
Line(5) = {5, 1};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Surface("domain", 1) = {1};
Physical Curve("left", 2) = {5};
Physical Curve("arc", 3) = {2, 3};
Mesh.ElementOrder = 2;
