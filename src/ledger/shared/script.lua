-- Every operation of the shared ledger, each as one atomic step on the store's clock. Times are in
-- microseconds. docs/ledger.md lists the keys, which are stored data.

local name, run, is_logged, operation = unpack(ARGV)
local given = cjson.decode(ARGV[5])
local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]

-- Why a grant ended is told for this long after it would have.
local TOLD_FOR = 60e6
local WATCHED_FOR = 1.5e6
local SLICES = 32
local MAX_DEPTH, MAX_LIVE, MAX_BORN, MAX_VALUES = 5, 100, 1000, 1000
-- What one task may have the store hold, and what a value takes besides its text.
local TREE_BYTES, VALUE_BYTES = 2 * 2 ^ 20, 64
-- A value's score is its name's slot times this, plus its number among all of its grant's.
local SLOT, SLOTS = 2 ^ 40, 34

local function at(kind, key) return name .. ':' .. kind .. ':' .. key end

-- Some versions would write a round number with an exponent.
local function whole(number) return string.format('%d', number) end

local function unpacked(packed) return packed and cmsgpack.unpack(packed) or {} end

-- It never shortens the life of a key.
local function keep(key, ends)
  local life = math.ceil((ends + TOLD_FOR - now) / 1000)
  if redis.call('PTTL', key) < life then redis.call('PEXPIRE', key, whole(life)) end
end

-- A grant is known only in the era of its issue. A new one begins when the store may have gone back
-- in time: it is another process, and either that or the last has no append-only log.
local ERA = name .. ':era'
local era, last_run, was_logged = unpack(redis.call('HMGET', ERA, 'id', 'run', 'is_logged'))
if last_run ~= run or was_logged ~= is_logged then
  local is_whole = last_run == run or was_logged == '1' and is_logged == '1'
  if not is_whole then era = whole(now) .. run:sub(1, 8) end
  redis.call('HSET', ERA, 'id', era, 'run', run, 'is_logged', is_logged)
  keep(ERA, now)
end

-- A grant with its ancestors, whose ends and revocations are its own too.
local function find(key, depth)
  local hash = at('grant', key)
  local ends, revoked, watched, parent, own_era, user = unpack(
    redis.call('HMGET', hash, 'ends', 'revoked', 'watched', 'parent', 'era', 'user'))
  if not ends or depth == MAX_DEPTH then return nil end
  local grant = { key = key, hash = hash, ends = tonumber(ends), revoked = revoked, user = user }
  grant.is_watched = (tonumber(watched) or 0) > now
  if parent then
    parent = find(parent, (depth or 0) + 1)
    if not parent then return nil end
    grant.root, grant.chain = parent.root, { unpack(parent.chain) }
    grant.ends, grant.revoked = math.min(grant.ends, parent.ends), revoked or parent.revoked
  elseif own_era == era then
    grant.root, grant.chain = grant, {}
  else
    return nil
  end
  table.insert(grant.chain, grant)
  grant.is_live = grant.ends > now and not grant.revoked
  -- One that a sign-out would miss, as after an eviction, is gone.
  if grant.is_live and not parent and not redis.call('ZSCORE', at('user', user), key) then
    return nil
  end
  return grant
end

-- One that had expired when it was revoked has no such mark. That only cuts its open calls.
local function why_ended(key, grant)
  return redis.call('EXISTS', at('revoked', key)) == 1 and 'revoked' or grant and 'expired' or 'unknown'
end

local function is_in_use(grant)
  return grant.is_live or grant.is_watched and not grant.revoked
end

local function time_left(grant) return grant.is_live and grant.ends - now or 0 end

local function find_all(keys)
  local grants = {}
  for _, key in ipairs(keys) do grants[#grants + 1] = find(key) end
  return grants
end

local function descendants(root)
  return find_all(unpacked(redis.call('HGET', root.hash, 'descendants')))
end

local function keep_grant(grant, ends)
  for _, key in ipairs({ grant.hash, at('values', grant.key), at('user', grant.root.user), ERA }) do
    keep(key, ends)
  end
end

-- The last quarter is kept for the root's own values.
local function room_for(grant, is_own)
  local share = is_own and grant == grant.root and 1 or 0.75
  return share * TREE_BYTES - (redis.call('HGET', grant.root.hash, 'tree_bytes') or 0)
end

local function spend(grant, bytes)
  redis.call('HINCRBY', grant.hash, 'bytes', whole(bytes))
  redis.call('HINCRBY', grant.root.hash, 'tree_bytes', whole(bytes))
end

local function write(hash, fields)
  for field, value in pairs(fields) do redis.call('HSET', hash, field, value) end
end

-- Ends `top` and its descendants, and adds to `list` what the trail needs of those in use. What they
-- hold goes soon, and only the mark of a revocation stays for as long as they would have lived.
local function finish(list, top, is_revocation)
  local secret = redis.call('HGET', top.root.hash, 'secret') or ''
  for _, grant in ipairs({ top.root, unpack(descendants(top.root)) }) do
    if is_in_use(grant) and (grant.chain[#top.chain] or {}).key == top.key then
      local chain = {}
      for place, own in ipairs(grant.chain) do
        chain[place] = { own.key, redis.call('HGET', own.hash, 'about') or '' }
      end
      list[#list + 1] = { secret, chain }
      for _, key in ipairs({ grant.hash, at('values', grant.key) }) do
        redis.call('PEXPIRE', key, whole(TOLD_FOR / 1000))
      end
      if is_revocation then
        redis.call('SET', at('revoked', grant.key), 1)
        keep(at('revoked', grant.key), math.max(grant.ends, now))
      end
    end
  end
  write(top.hash, is_revocation and { revoked = 1 } or { ends = whole(now) })
end

-- Of a descendant that is no longer in use, only its place in the tree is kept.
local function bury(grant)
  local life = redis.call('PTTL', grant.hash)
  redis.call('DEL', grant.hash, at('values', grant.key))
  local parent = grant.chain[#grant.chain - 1].key
  write(grant.hash, { parent = parent, ends = 0, revoked = grant.revoked or nil })
  redis.call('PEXPIRE', grant.hash, whole(math.max(life, 1)))
end

-- Gives back the keys of the descendants that are kept, and how many of them are live.
local function prune(root)
  local family, is_needed, kept, live = descendants(root), {}, {}, 0
  for _, grant in ipairs(family) do
    for _, own in ipairs(is_in_use(grant) and grant.chain or {}) do is_needed[own.key] = true end
    live = live + (grant.is_live and 1 or 0)
  end
  local bytes = redis.call('HGET', root.hash, 'bytes') or 0
  for _, grant in ipairs(family) do
    if is_needed[grant.key] then
      kept[#kept + 1], bytes = grant.key, bytes + (redis.call('HGET', grant.hash, 'bytes') or 0)
    else
      bury(grant)
    end
  end
  write(root.hash, { tree_bytes = whole(bytes), descendants = cmsgpack.pack(kept) })
  return kept, live
end

-- Each gives back its answer, or nil and why it refuses.
local operations = {}

function operations.issue()
  local index, displaced = at('user', given.fields.user), {}
  local count = redis.call('ZCARD', index)
  -- Now and then before the limit too, so that the index stays short.
  if count >= given.limit or count % 32 == 0 then
    local live, oldest = 0, nil
    for _, key in ipairs(redis.call('ZRANGE', index, 0, -1)) do
      local root = find(key)
      -- One that has only just expired may have a call open that no proxy has told of yet.
      if not root or root.revoked or not root.is_watched and root.ends + WATCHED_FOR < now then
        redis.call('ZREM', index, key)
      elseif root.is_live then
        live = live + 1
        oldest = oldest or redis.call('HEXISTS', root.hash, 'label') == 0 and root
      end
    end
    if live >= given.limit then
      if not oldest then return nil, 'labelled' end
      finish(displaced, oldest, false)
    end
  end
  write(at('grant', given.grant), given.fields)
  write(at('grant', given.grant), { era = era, ends = whole(now + given.life) })
  redis.call('ZADD', index, whole(now), given.grant)
  keep_grant(find(given.grant), now + given.life)
  return displaced
end

function operations.issue_child()
  local parent = find(given.fields.parent)
  if not (parent and parent.is_live) then return nil, why_ended(given.fields.parent, parent) end
  local root = parent.root
  local kept, live = prune(root)
  if tonumber(redis.call('HGET', root.hash, 'born') or 0) >= MAX_BORN then return nil, 'born' end
  if live >= MAX_LIVE then return nil, 'live' end
  if given.bytes > room_for(parent, false) then return nil, 'bytes' end
  kept[#kept + 1] = given.grant
  write(root.hash, { descendants = cmsgpack.pack(kept) })
  redis.call('HINCRBY', root.hash, 'born', 1)
  write(at('grant', given.grant), given.fields)
  write(at('grant', given.grant), { ends = whole(now + given.life) })
  local child = find(given.grant)
  spend(child, given.bytes)
  keep_grant(child, child.ends)
  return time_left(child)
end

-- Adds to `values` each of a name's that is newer than `seen`: its slot and sealed text.
local function values_since(values, grant, slot, seen)
  local from = slot * SLOT
  local found = redis.call(
    'ZRANGEBYSCORE', at('values', grant), whole(from + seen + 1), whole(from + SLOT - 1))
  for _, value in ipairs(found) do values[#values + 1] = { slot, value } end
  return values
end

function operations.values() return values_since({}, given.grant, given.slot, given.seen) end

-- It leaves out the sealed texts and the values that the proxy says that it has, and all of a grant's
-- values if there are more new ones than the `most` that it asks for.
function operations.open()
  local grant, chain = find(given.grant), {}
  if not grant then return nil, why_ended(given.grant) end
  for place, own in ipairs(grant.chain) do
    local fields = redis.call(
      'HMGET', own.hash, 'about', 'rules', 'secret', 'voucher', 'unsettled', 'told')
    if not fields[1] then return nil, why_ended(grant.key, not grant.is_live) end
    local texts = { fields[1], fields[2] or '', fields[3] or '', fields[4] or '' }
    local digest, told = redis.sha1hex(table.concat(texts, ' ')), tonumber(fields[6] or 0)
    local held_digest, seen = unpack(given.held[own.key] or { '', 0 })
    -- A failover may have lost some.
    if told < seen then seen = 0 end
    local values = {}
    for slot = 0, told > seen and told - seen <= given.most and SLOTS - 1 or -1 do
      values_since(values, own.key, slot, seen)
    end
    chain[place] = {
      own.key, digest, digest ~= held_digest and texts or {}, tonumber(fields[5] or 0), { seen, told },
      values,
    }
  end
  return { time_left(grant), why_ended(grant.key, grant), chain }
end

-- For grants with open calls, which a revocation must find even after they have expired.
function operations.watch()
  local terms = {}
  for place, key in ipairs(given.grants) do
    local grant = find(key)
    terms[place] = { 0, grant and 'revoked' or why_ended(key) }
    if grant and not grant.revoked then
      terms[place] = { time_left(grant), 'expired' }
      redis.call('ZADD', at('user', grant.root.user), 'NX', 0, grant.root.key)
      for _, own in ipairs(grant.chain) do
        write(own.hash, { watched = whole(now + WATCHED_FOR) })
        if not grant.is_live then keep_grant(own, now) end
      end
    end
  end
  return terms
end

function operations.extend()
  local root = find(given.grant)
  if not (root and root.is_live) then return nil, why_ended(given.grant, root) end
  write(root.hash, given.fields)
  write(root.hash, { ends = whole(now + given.life) })
  keep_grant(root, now + given.life)
  for _, grant in ipairs(descendants(root)) do keep_grant(grant, grant.ends) end
  return 0
end

function operations.renew()
  local hash = at('grant', given.grant)
  if redis.call('HGET', hash, 'jwt') == given.fields.jwt then write(hash, given.fields) end
  return 0
end

function operations.revoke()
  local keys, revoked = { given.grant }, {}
  if given.user then keys = redis.call('ZRANGE', at('user', given.user), 0, -1) end
  for _, grant in ipairs(find_all(keys)) do
    local is_meant = not given.label or redis.call('HGET', grant.hash, 'label') == given.label
    if is_meant and not grant.revoked then finish(revoked, grant, true) end
  end
  return revoked
end

-- A grant's counts are fields of its own, so that neither outlasts the other.
local function place_of(debit)
  if debit.is_grants then return at('grant', debit.owner), 'count:' .. debit.counter end
  return at('count', debit.owner .. ':' .. debit.counter), 'count'
end

-- The slices that are within the period, each as when it was last added to and its sum.
local function slices_of(debit)
  local slices, spent = {}, 0
  for _, slice in ipairs(unpacked(redis.call('HGET', place_of(debit)))) do
    if debit.period == 0 or slice[1] + debit.period > now then
      slices[#slices + 1], spent = slice, spent + slice[2]
    end
  end
  return slices, spent
end

local function save(debit, slices)
  local key, field = place_of(debit)
  redis.call('HSET', key, field, cmsgpack.pack(slices))
  if not debit.is_grants then keep(key, now + debit.period) end
end

-- 0 if there is room for the debit, and -1 if waiting does not help.
local function wait_for(debit, slices, spent)
  local total = spent + debit.amount
  if total <= debit.ceiling then return 0 end
  for _, slice in ipairs(debit.period > 0 and slices or {}) do
    total = total - slice[2]
    if total <= debit.ceiling then return slice[1] + debit.period - now end
  end
  return -1
end

local function add(debit, slices)
  local last, width = slices[#slices], debit.period / SLICES
  if last and (width == 0 or math.floor(last[1] / width) >= math.floor(now / width)) then
    last[1], last[2] = math.max(last[1], now), last[2] + debit.amount
  else
    slices[#slices + 1] = { now, debit.amount }
  end
  save(debit, slices)
end

function operations.charge()
  local grant = given.grant and find(given.grant)
  if given.grant and not (grant and grant.is_live) then return nil, why_ended(given.grant, grant) end
  local waits, read, is_refused = {}, {}, false
  for place, debit in ipairs(given.debits) do
    local slices, spent = slices_of(debit)
    read[place], waits[place] = slices, wait_for(debit, slices, spent)
    is_refused = is_refused or waits[place] ~= 0 and debit.is_enforced
  end
  if is_refused then return { now, waits } end
  -- Limits that share a counter each add to what they read, so it grows once.
  for place, debit in ipairs(given.debits) do
    if waits[place] == 0 then add(debit, read[place]) end
  end
  for _, own in ipairs(given.is_run and grant.chain or {}) do
    redis.call('HINCRBY', own.hash, 'unsettled', 1)
  end
  return { now, waits }
end

function operations.refund()
  for _, debit in ipairs(given.debits) do
    local slices = slices_of(debit)
    for _, slice in ipairs(slices) do
      if slice[1] >= given.at and (debit.period == 0 or slice[1] < given.at + debit.period) then
        slice[2] = math.max(slice[2] - debit.amount, 0)
        save(debit, slices)
        break
      end
    end
  end
  return 0
end

function operations.spent()
  local sums = {}
  for place, debit in ipairs(given.debits) do sums[place] = select(2, slices_of(debit)) end
  return sums
end

local is_pruned = false

-- Where the tree has no room, the name's oldest values make way. Gives back whether none had to,
-- and whether the newest is kept.
local function remember(grant, slot, values)
  local key, from, bytes = at('values', grant.key), slot * SLOT, 0
  local told = redis.call('HINCRBY', grant.hash, 'told', #values) - #values
  local scores, entries = redis.call('ZMSCORE', key, unpack(values)), {}
  for place, value in ipairs(values) do
    entries[2 * place - 1], entries[2 * place] = whole(from + told + place), value
    if not scores[place] then bytes = bytes + #value + VALUE_BYTES end
  end
  redis.call('ZADD', key, unpack(entries))
  if bytes > room_for(grant, true) and not is_pruned then is_pruned = prune(grant.root) end
  local room, to = math.max(room_for(grant, true), 0), whole(from + SLOT - 1)
  local count = redis.call('ZCOUNT', key, whole(from), to)
  local oldest, had_room = {}, true
  local asked = bytes > room and count or math.max(count - MAX_VALUES, 0)
  for _, value in ipairs(redis.call('ZRANGEBYSCORE', key, whole(from), to, 'LIMIT', 0, asked)) do
    if count <= MAX_VALUES and bytes <= room then break end
    oldest[#oldest + 1], had_room = value, count > MAX_VALUES
    bytes, count = bytes - #value - VALUE_BYTES, count - 1
  end
  if #oldest > 0 then redis.call('ZREM', key, unpack(oldest)) end
  spend(grant, bytes)
  keep(key, grant.ends)
  return had_room, count > 0
end

function operations.settle()
  local grant, has_room = find(given.grant), true
  for _, own in ipairs(grant and grant.chain or {}) do
    local ends_run = given.ends_run
    for _, gain in ipairs(given.gains) do
      if gain.grant == own.key and own.is_live then
        local had_room, is_kept = remember(own, gain.slot, gain.values)
        has_room = has_room and had_room
        -- A run whose id found no room must not look as if it had never started.
        ends_run = ends_run and (is_kept or not gain.is_execution)
      end
    end
    if ends_run and tonumber(redis.call('HGET', own.hash, 'unsettled') or 0) > 0 then
      redis.call('HINCRBY', own.hash, 'unsettled', -1)
    end
  end
  return has_room and 1 or 0
end

local answer, refusal = operations[operation]()
return { refusal or '', answer or 0 }
