-- This runs again beside commits, so a statement that locks an existing table or view runs only if its object is missing.
-- Times are Unix microseconds on the server's clock. The largest bigint is never.
create table if not exists @format (version integer primary key);
insert into @format values (1) on conflict do nothing;
create sequence if not exists @ids;

create table if not exists @entries (
  space text collate "C",
  id bigint,
  expires bigint not null,
  type text not null,
  terms uuid[] not null,
  data bytea not null,
  primary key (space, id)
) with (@@queue);
@@if not exists (select from pg_catalog.pg_class where relname = 'xacache_space_expiry' and relnamespace = @@schema) then
  create index if not exists xacache_space_expiry on @entries (space, expires) where expires < 9223372036854775807;
end if;

-- The index of matching. A term is a digest of a space, a type, a field and a value.
create table if not exists @terms (term uuid, id bigint, primary key (term, id)) with (@@queue);

-- What can change while an entry is locked, or not yet committed.
create table if not exists @amendments (
  space text collate "C",
  id bigint,
  expires bigint,
  rollbacks integer not null default 0,
  horizon xid8 not null default pg_catalog.pg_current_xact_id(), -- later than the entry's writer
  primary key (space, id)
) with (@@queue);

create table if not exists @registrations (
  space text collate "C",
  id bigint,
  expires bigint not null,
  heard bigint not null, -- when its listener last gave a sign of life
  attached boolean not null default true,
  listener integer not null default 0, -- counts the earlier ones
  lapses integer not null default 0, -- changes when it may have missed events
  name bytea,
  handback bytea not null,
  patterns text[] not null,
  primary key (space, id),
  unique (space, name)
);

create table if not exists @events (
  registration bigint,
  id bigint,
  entry bigint not null,
  expires bigint not null,
  type text not null,
  data bytea not null,
  primary key (registration, id)
) with (@@queue);

create or replace function @now() returns bigint language sql as $$
  select (pg_catalog.date_part('epoch', pg_catalog.clock_timestamp()) * 1e6)::bigint
$$;

@@if not exists (select from pg_catalog.pg_class where relname = 'xacache_space_live' and relnamespace = @@schema) then
  create view @live as
  select e.space, e.id, coalesce(a.expires, e.expires) as expires, coalesce(a.rollbacks, 0) as rollbacks,
    e.type, e.terms, e.data, e.xmax::text = '0' as never_locked
  from @entries e left join @amendments a using (space, id)
  where coalesce(a.expires, e.expires) > @now();
end if;

-- Whether another transaction holds a mark. The exception gives up the lock that the test takes.
create or replace function @held(mark bigint) returns boolean language plpgsql as $$
begin
  if pg_catalog.pg_try_advisory_xact_lock(mark) then
    raise sqlstate 'XS001';
  end if;
  return true;
exception when sqlstate 'XS001' then
  return false;
end $$;

-- The first id from start on that has all the terms. Each term's list skips to where the others have got, so the
-- rarest term sets the cost, whatever the planner knows.
create or replace function @next(in_space text, pattern uuid[], start bigint) returns bigint language plpgsql as $$
declare
  size constant integer := cardinality(pattern);
  turn integer := 0;
  agreed integer := 0;
  reached bigint;
begin
  if size = 0 then
    return (select id from xacache_space_entries where space = in_space and id >= start order by id limit 1);
  end if;
  while agreed < size and start is not null loop
    turn := turn % size + 1;
    select id into reached from xacache_space_terms where term = pattern[turn] and id >= start order by id limit 1;
    agreed := case when reached = start then agreed + 1 else 1 end;
    start := reached;
  end loop;
  return start;
end $$;

-- The oldest matches with first <= id <= last. The modes 'take' and 'read' lock them, 'takable' and 'readable' only
-- test the locks, and 'exists' ignores those. If none is found there is one row, in the state 'locked' or 'none'.
-- With marks, 'none' becomes 'absent' and keeps them, or 'locked' if others hold all of some list in writers.
create or replace function @find(
  in_space text, patterns text[], mode text, wanted bigint, first bigint, last bigint, skipped bigint[],
  marks bigint[], writers text[]
) returns table (state text, id bigint, expires bigint, rollbacks integer, type text, terms uuid[], data bytea)
language plpgsql @@settings as $$
declare
  start constant bigint := first;
  hit xacache_space_live;
  pattern text;
  candidate bigint;
  blocker bigint;
  mark bigint;
  written boolean;
begin
  while wanted > 0 and first <= last loop
    candidate := null;
    foreach pattern in array patterns loop
      candidate := least(candidate, xacache_space_next(in_space, pattern::uuid[], first));
    end loop;
    exit when candidate is null or candidate > last;
    first := candidate + 1;
    continue when candidate = any (skipped);
    select * into hit from xacache_space_live l where l.space = in_space and l.id = candidate;
    continue when not found;

    if mode = 'take' or mode = 'takable' and not hit.never_locked then
      perform from xacache_space_entries e where e.space = in_space and e.id = candidate for update skip locked;
    elsif mode = 'read' or mode = 'readable' and not hit.never_locked then
      -- Not "for key share": the server may grant that just after another's "for update", whose delete then waits.
      perform from xacache_space_entries e where e.space = in_space and e.id = candidate for share skip locked;
    end if;
    if not found then
      blocker := coalesce(blocker, candidate);
      continue;
    end if;
    if mode = 'take' then
      delete from xacache_space_entries e where e.space = in_space and e.id = candidate;
      delete from xacache_space_terms t where t.term = any (hit.terms) and t.id = candidate;
    end if;
    state := 'found'; id := hit.id; expires := hit.expires; rollbacks := hit.rollbacks;
    type := hit.type; terms := hit.terms; data := hit.data;
    return next;
    wanted := wanted - 1;
  end loop;
  if state = 'found' then
    return;
  end if;

  state := case when blocker is null then 'none' else 'locked' end;
  id := coalesce(blocker, 0);
  if state = 'none' and marks is not null then
    begin
      perform pg_advisory_xact_lock_shared(m) from unnest(marks) m;
      foreach pattern in array writers loop
        foreach mark in array pattern::bigint[] loop
          written := xacache_space_held(mark);
          exit when not written;
        end loop;
        if written then
          raise sqlstate 'XS002';
        end if;
      end loop;
      -- A writer may have committed since the search.
      if (select f.state from xacache_space_find(in_space, patterns, 'exists', 1, start, last, skipped, null, null) f) = 'found' then
        raise sqlstate 'XS002';
      end if;
      state := 'absent';
    exception when sqlstate 'XS002' then
      state := 'locked';
    end;
  end if;
  return next;
end $$;

-- Stores entries under the writer's marks. They are contested if another transaction holds the gate.
create or replace function @write(
  in_space text, lifetimes bigint[], types text[], term_lists text[], contents bytea[], marks bigint[], gate bigint
) returns table (id bigint, expires bigint, contested boolean) language plpgsql @@settings as $$
declare
  e record;
begin
  perform pg_advisory_xact_lock_shared(m) from unnest(marks) m;
  contested := xacache_space_held(gate);
  for e in select * from unnest(lifetimes, types, term_lists, contents) as u (lifetime, type, terms, data) loop
    id := nextval('xacache_space_ids');
    expires := coalesce(xacache_space_now() + e.lifetime, 9223372036854775807);
    insert into xacache_space_entries values (in_space, id, expires, e.type, e.terms::uuid[], e.data);
    insert into xacache_space_terms select unnest(e.terms::uuid[]), id;
    return next;
  end loop;
end $$;

-- Runs at commit, so that an entry which its own writer has taken leaves no trace.
create or replace function @announce() returns trigger language plpgsql @@settings as $$
begin
  insert into xacache_space_events
  select r.id, nextval('xacache_space_ids'), e.id, e.expires, e.type, e.data
  from xacache_space_registrations r, xacache_space_live e
  where r.space = new.space and r.attached and r.expires > xacache_space_now() and e.space = new.space and e.id = new.id
    and exists (select from unnest(r.patterns) p where p::uuid[] <@ new.terms);
  return null;
end $$;

@@if not exists (
  select from pg_catalog.pg_trigger t join pg_catalog.pg_class c on c.oid = t.tgrelid
  where tgname = 'announce' and relname = 'xacache_space_entries' and relnamespace = @@schema
) then
  create constraint trigger announce after insert on @entries deferrable initially deferred
  for each row execute function @announce();
end if;

-- Removes what has ended, and reports whether more may be left. It is here for replicas of release 1, which call it.
create or replace function @sweep(in_space text) returns boolean language plpgsql @@settings as $$
declare
  minute constant bigint := 60e6;
  past constant bigint := xacache_space_now() - minute;
  removed integer;
begin
  if not pg_try_advisory_xact_lock(hashtextextended(current_schema() || '.' || in_space, 0)) then
    return false;
  end if;
  with gone as (
    delete from xacache_space_entries where space = in_space and id = any (array(
      select e.id from (
        select id from xacache_space_entries where space = in_space and expires < past and expires < 9223372036854775807
        union all
        select id from xacache_space_amendments where space = in_space and expires < past
      ) due
      join xacache_space_entries e on e.space = in_space and e.id = due.id
      left join xacache_space_amendments a on a.space = in_space and a.id = due.id
      where coalesce(a.expires, e.expires) < past
      limit 1000 for update of e skip locked
    )) returning id, terms
  ), unlisted as (
    delete from xacache_space_terms where (term, id) in (select unnest(terms), id from gone)
  )
  select count(*) into removed from gone;

  delete from xacache_space_amendments where space = in_space and id = any (array(
    select id from xacache_space_amendments a
    where space = in_space and horizon < pg_snapshot_xmin(pg_current_snapshot())
      and not exists (select from xacache_space_entries e where e.space = in_space and e.id = a.id)
    for update skip locked
  ));
  delete from xacache_space_registrations where space = in_space and id = any (array(
    select id from xacache_space_registrations
    where space = in_space and (expires < past or name is null and heard < past - 24 * 60 * minute)
    for update skip locked
  ));
  update xacache_space_registrations set attached = false, lapses = lapses + 1 where space = in_space and id = any (array(
    select id from xacache_space_registrations where space = in_space and attached and heard < past for update skip locked
  ));
  delete from xacache_space_events where (registration, id) in (
    select registration, id from xacache_space_events
    where registration not in (select id from xacache_space_registrations where attached)
    for update skip locked
  );
  return removed >= 1000;
end $$;
