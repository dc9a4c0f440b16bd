# Builds the examples against an installed abft, once shared and once static:
#   cmake -S . -B build -DCMAKE_PREFIX_PATH=PREFIX && cmake --build build
cmake_minimum_required(VERSION 3.18)
project(abft_examples C CXX)
set(CMAKE_C_STANDARD 99)
set(CMAKE_CXX_STANDARD 17)
find_package(OpenMP REQUIRED COMPONENTS CXX)

find_package(PkgConfig REQUIRED)
pkg_check_modules(abft REQUIRED IMPORTED_TARGET abft)
add_library(abft::shared INTERFACE IMPORTED)
target_link_libraries(abft::shared INTERFACE PkgConfig::abft)

# The linker takes the shared library unless it is given the archive itself.
find_library(abft_archive libabft.a HINTS ${abft_LIBRARY_DIRS} REQUIRED)
list(REMOVE_ITEM abft_STATIC_LIBRARIES abft)
add_library(abft::static INTERFACE IMPORTED)
target_link_libraries(abft::static INTERFACE ${abft_archive} ${abft_STATIC_LIBRARIES})
target_include_directories(abft::static INTERFACE ${abft_INCLUDE_DIRS})

add_library(serve OBJECT serve.cc)
target_include_directories(serve PRIVATE ${abft_INCLUDE_DIRS})
target_link_libraries(serve PUBLIC OpenMP::OpenMP_CXX)

foreach(kind shared static)
  add_executable(score_${kind} score.c)
  target_link_libraries(score_${kind} abft::${kind})
  add_executable(model_${kind} model.c)
  target_link_libraries(model_${kind} abft::${kind})
  add_executable(serve_${kind})
  target_link_libraries(serve_${kind} serve abft::${kind})
endforeach()
