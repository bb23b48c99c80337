# The CPU kernels: one Python module for each instruction set, from the same sources.
# Separate modules ensure that no function compiled for one set is ever called by another.
cmake_minimum_required(VERSION 3.18...3.31)
project(torch_robust LANGUAGES CXX)

option(ROBUST_STRICT "Make warnings errors" OFF)
option(ROBUST_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(FATAL_ERROR "The kernels need GCC or Clang on a POSIX system")
endif()
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)

find_package(Threads REQUIRED)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS torch_robust/csrc/runtime/*.cpp torch_robust/csrc/kernels/*.cpp)
# Python's header has to come before any other.
set_source_files_properties(torch_robust/csrc/runtime/module.cpp PROPERTIES SKIP_PRECOMPILE_HEADERS ON)

function(add_kernels instructions)
  set(module _kernels_${instructions})
  nanobind_add_module(${module} NOMINSIZE NOSTRIP NB_SUPPRESS_WARNINGS NB_DOMAIN ${module} ${sources})
  target_include_directories(${module} PRIVATE torch_robust/csrc/include)
  target_precompile_headers(${module} PRIVATE torch_robust/csrc/include/kernel.h)
  target_compile_definitions(${module} PRIVATE ROBUST_MODULE=${module})
  # Neither flag changes what NaN and infinity do. They allow vector roots and fused multiply-adds.
  target_compile_options(${module} PRIVATE -fno-math-errno -ffp-contract=fast ${ARGN})
  target_link_libraries(${module} PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
  if(ROBUST_STRICT)
    target_compile_options(${module} PRIVATE -Wall -Wextra -Werror)
  endif()
  if(ROBUST_SANITIZE)
    set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
    target_compile_definitions(${module} PRIVATE ROBUST_SANITIZE)
    target_compile_options(${module} PRIVATE ${sanitizers} -O1 -g1)
    target_link_options(${module} PRIVATE ${sanitizers})
  endif()
  install(TARGETS ${module} LIBRARY DESTINATION torch_robust/_core)
endfunction()

add_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma -mprefer-vector-width=512)
endif()
