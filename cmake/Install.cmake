# The command, the library, its headers, and the package that find_package(quip) reads.
include(CMakePackageConfigHelpers)

if(APPLE)
  set(origin "@loader_path")
else()
  set(origin "$ORIGIN")
endif()
if(SKBUILD)
  # A wheel is installed into site-packages/quip_torch, and holds no path of this machine. The
  # archive has the same files, and may be unpacked beside libtorch.
  set(torch_libraries "${origin}/../../torch/lib" "${origin}/../../libtorch/lib")
  set(default_torch_root "")
else()
  set_target_properties(quip quip_cli PROPERTIES INSTALL_RPATH_USE_LINK_PATH ON)
  # A torch inside the checkout, as in .venv, is not a link path that CMake would keep.
  set(torch_libraries "${QUIP_TORCH_ROOT}/lib")
  set(default_torch_root "${QUIP_TORCH_ROOT}")
endif()
set_property(TARGET quip quip_cli APPEND PROPERTY INSTALL_RPATH "${torch_libraries}")
set_property(TARGET quip_cli APPEND PROPERTY INSTALL_RPATH "${origin}/../${CMAKE_INSTALL_LIBDIR}")

install(TARGETS quip EXPORT quipTargets)
install(TARGETS quip_cli)
install(DIRECTORY include/quip TYPE INCLUDE)

# The build folder gets the package too, and so is a prefix itself.
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/quip)
set(built ${PROJECT_BINARY_DIR}/lib/cmake/quip)
configure_file(cmake/quipConfig.cmake.in ${built}/quipConfig.cmake @ONLY)
configure_file(cmake/Torch.cmake ${built}/Torch.cmake COPYONLY)
write_basic_package_version_file(${built}/quipConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
export(EXPORT quipTargets NAMESPACE quip:: FILE ${built}/quipTargets.cmake)

install(EXPORT quipTargets NAMESPACE quip:: DESTINATION ${package_dir})
install(FILES ${built}/quipConfig.cmake ${built}/quipConfigVersion.cmake ${built}/Torch.cmake
  DESTINATION ${package_dir})
