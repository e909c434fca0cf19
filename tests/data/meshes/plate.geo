// A plate with a hole, whose centre is a point that no cell uses.
h = 0.3;
Point(1) = {0, 0, 0, h}; Point(2) = {2, 0, 0, h}; Point(3) = {2, 1, 0, h}; Point(4) = {0, 1, 0, h};
Point(5) = {1, 0.5, 0, h}; Point(6) = {1.25, 0.5, 0, h / 2}; Point(7) = {0.75, 0.5, 0, h / 2};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 6};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5, 6};
Plane Surface(1) = {1, 2};
If (!Exists(bare))
  Physical Curve("inlet", 11) = {4};
  Physical Curve("far end", 12) = {2};
  Physical Curve(13) = {5, 6};
  Physical Curve(14) = {1:4};
  If (!Exists(curves_alone))
    Physical Point(31) = {5};
    Physical Surface("plate", 21) = {1};
    Physical Surface(22) = {1};
  EndIf
EndIf
