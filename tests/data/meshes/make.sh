#!/bin/sh
# Makes the meshes of this folder. They are from Gmsh 4.8.4.
set -e
cd "$(dirname "$0")"
plate() { name=$1; shift; gmsh -v 1 -2 plate.geo -o "$name.msh" "$@"; }
plate plate-2.2 -format msh22
plate plate-2.2-binary -format msh22 -bin
plate plate-4.1 -format msh41
plate plate-4.1-binary -format msh41 -bin
plate plate-curved -format msh41 -order 2 -bin
plate plate-save-all -format msh41 -setnumber curves_alone 1 -save_all
plate bare -format msh41 -setnumber bare 1
plate curves-alone -format msh41 -setnumber curves_alone 1
plate quadrangles -format msh41 -string "Mesh.RecombineAll = 1;"
gmsh -v 1 -3 brick.geo -format msh41 -bin -o brick.msh
gmsh -v 1 -2 brick.geo -format msh22 -o brick-surface.msh
