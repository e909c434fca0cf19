SetFactory("OpenCASCADE");
Box(1) = {-1, 0, 0, 2, 1, 1};
Mesh.CharacteristicLengthMin = 0.6; Mesh.CharacteristicLengthMax = 0.6;
Physical Surface("cold") = {1};
Physical Surface("hot") = {2};
Physical Volume("brick") = {1};
