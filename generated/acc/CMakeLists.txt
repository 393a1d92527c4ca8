# add_subdirectory() this folder, then target_link_libraries(your_target PRIVATE acc::acc).
cmake_minimum_required(VERSION 3.13)
project(acc_filter LANGUAGES C)

add_library(acc_filter STATIC
    acc_batch.c
    acc_cones.c
    acc_residual.c
    acc_solver.c
    acc_solver_check.c
    acc_step.c
    acc_tables.c
    acc_terms.c
)
add_library(acc::acc ALIAS acc_filter)
target_include_directories(acc_filter PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(acc_filter PRIVATE c_std_99)
set_target_properties(acc_filter PROPERTIES OUTPUT_NAME acc)

if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
    # Square roots become single instructions. NaN and infinity keep their meaning.
    target_compile_options(acc_filter PRIVATE -fno-math-errno)
endif()
if(NOT MSVC)
    target_link_libraries(acc_filter PUBLIC m)
endif()
