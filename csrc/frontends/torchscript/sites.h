// The sites of a draft.
#pragma once

#include <optional>
#include <vector>

#include "frontends/torchscript/uses.h"
#include "model/sites/model.h"

namespace quip::torchscript {

/// One site for each pair of weight and bias that an entry method uses. A site stays dense if such
/// a method also reads its weight in some other way.
std::vector<model::Site> find_sites(const Draft& draft);

/// The site that can serve a matrix in a role.
std::optional<size_t> site_of(std::optional<Role> role, const Matrix& matrix,
                              const std::vector<model::Site>& sites);

/// The name of the layer whose weight is the attribute `attribute` of `owner`.
std::string layer_name(const Draft& draft, const Object* owner, const std::string& attribute);

/// A frozen model's weights have no names, so its layers are numbered, within each role.
std::string unnamed_layer(size_t number, Role role);

}  // namespace quip::torchscript
